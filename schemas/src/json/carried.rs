//! Users' JSON, carried as the text that they sent.

use std::{borrow::Cow, collections::HashSet, fmt, ops::ControlFlow};

use bytes::Bytes;
use serde::{
    Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_json::{Map, Value, value::RawValue};

use super::{Fields, JsonObject, Key, check_carried, check_parsed_size, parse_nearest, repeated, without_bom};
use crate::{Code, Error};

/// Any JSON value. What a user sent stays text, so it keeps its digits and its order of keys, and takes no more memory
/// than it has bytes. Reading a part of it scans the text, and copies nothing.
///
/// A value that is built from others is text if any of them is. So where users' JSON is parsed on arrival, as format 1
/// requires, no text ever appears.
#[derive(Debug, Clone, PartialEq)]
pub struct Json(pub(super) Form);

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Form {
    Parsed(Value),
    /// Valid JSON, with no space around it.
    Text(Bytes),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Null,
    Boolean,
    Number,
    String,
    Array,
    Object,
}

impl Json {
    pub const NULL: Self = Self(Form::Parsed(Value::Null));

    /// Keeps any JSON that is not nested too deeply. Of a repeated key, the last is the one that is read.
    pub fn read(text: Bytes) -> Result<Self, Error> {
        check_carried(&text)?;
        Ok(Self(Form::Text(text.slice_ref(without_bom(&text).trim_ascii()))))
    }

    /// Keeps any valid JSON, for a body that is only passing through.
    pub fn read_loosely(text: Bytes) -> Option<Self> {
        let whole: &RawValue = serde_json::from_slice(without_bom(&text)).ok()?;
        Some(Self(Form::Text(text.slice_ref(whole.get().as_bytes()))))
    }

    /// Refuses a repeated key in this object, and in those that `path` leads through. They are Pinion's to read, and taking
    /// users' data out of them would hide the repeat.
    pub fn check_envelope(&self, path: &[&str]) -> Result<(), Error> {
        let (mut seen, mut inner) = (HashSet::new(), None);
        let again = self.as_object().and_then(|object| {
            object.find_child(|name, child| {
                inner = (path.first() == Some(&name)).then_some(child).or(inner.take());
                (!seen.insert(name.to_owned())).then(|| Error::new(Code::ValidationError, repeated(name)))
            })
        });
        again.map_or_else(|| inner.map_or(Ok(()), |inner| inner.check_envelope(&path[1..])), Err)
    }

    /// An object with these fields.
    pub fn of<'k>(fields: impl IntoIterator<Item = (&'k str, Self)>) -> Self {
        fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect::<Fields>().into()
    }

    pub fn array(items: Vec<Self>) -> Self {
        if !items.iter().any(Self::is_text) {
            return Value::Array(items.into_iter().map(Self::into_value).collect()).into();
        }
        let mut text = Vec::with_capacity(items.iter().map(|item| item.text_bytes() + 1).sum::<usize>() + 1);
        for item in &items {
            text.push(if text.is_empty() { b'[' } else { b',' });
            item.write(&mut text);
        }
        text.push(b']');
        Self(Form::Text(text.into()))
    }

    pub fn is_text(&self) -> bool {
        matches!(self.0, Form::Text(_))
    }

    /// How many bytes a scan of it passes over: none if it is parsed.
    pub fn text_bytes(&self) -> usize {
        match &self.0 {
            Form::Parsed(_) => 0,
            Form::Text(text) => text.len(),
        }
    }

    pub fn kind(&self) -> Kind {
        match &self.0 {
            Form::Parsed(Value::Null) => Kind::Null,
            Form::Parsed(Value::Bool(_)) => Kind::Boolean,
            Form::Parsed(Value::Number(_)) => Kind::Number,
            Form::Parsed(Value::String(_)) => Kind::String,
            Form::Parsed(Value::Array(_)) => Kind::Array,
            Form::Parsed(Value::Object(_)) => Kind::Object,
            Form::Text(text) => match text.first() {
                Some(b'{') => Kind::Object,
                Some(b'[') => Kind::Array,
                Some(b'"') => Kind::String,
                Some(b't' | b'f') => Kind::Boolean,
                Some(b'n') | None => Kind::Null,
                Some(_) => Kind::Number,
            },
        }
    }

    /// Null, false, zero and the empty string are false.
    pub fn is_truthy(&self) -> bool {
        match &self.0 {
            Form::Parsed(value) => is_truthy(value),
            Form::Text(text) if self.kind() == Kind::String => text.len() > 2,
            Form::Text(_) => is_truthy(&self.shallow()),
        }
    }

    pub fn is_null(&self) -> bool {
        self.kind() == Kind::Null
    }

    pub fn as_object(&self) -> Option<JsonObject> {
        (self.kind() == Kind::Object).then(|| JsonObject(self.clone()))
    }

    pub fn as_str(&self) -> Option<Cow<'_, str>> {
        match &self.0 {
            Form::Parsed(value) => value.as_str().map(Cow::Borrowed),
            Form::Text(text) if self.kind() == Kind::String => Some(text_of(text)),
            Form::Text(_) => None,
        }
    }

    /// The value if it is a scalar, and otherwise an empty one of its kind.
    pub fn shallow(&self) -> Value {
        match self.kind() {
            Kind::Array => Value::Array(Vec::new()),
            Kind::Object => Value::Object(Map::new()),
            _ => self.clone().into_value(),
        }
    }

    /// An object with those of `keys` that this one has, each [`Self::shallow`].
    pub fn pick(&self, keys: &[&str]) -> Value {
        keys.iter().filter_map(|key| Some((*key, self.get(key)?.shallow()))).collect()
    }

    /// A field of an object.
    pub fn get(&self, key: &str) -> Option<Self> {
        match &self.0 {
            Form::Parsed(value) => value.get(key).cloned().map(Self::from),
            Form::Text(_) if self.kind() != Kind::Object => None,
            Form::Text(_) => {
                let mut last = None;
                self.for_each_child(|name, child| last = (name == key).then_some(child).or(last.take()));
                last
            }
        }
    }

    /// A field of an object, or null.
    pub fn field(&self, key: &str) -> Self {
        self.get(key).unwrap_or_default()
    }

    /// Follows the names of fields and the indexes of items. Before each scan of text, `may_scan` is given its length,
    /// and can end the search. What is found in a parsed value is not simply cloned, but given to `copy`.
    pub fn at(&self, path: &[String], may_scan: &dyn Fn(usize) -> bool, copy: fn(&Value) -> Value) -> Option<Self> {
        let Form::Parsed(root) = &self.0 else {
            return path.iter().try_fold(self.clone(), |parent, name| match parent.kind() {
                Kind::Object if may_scan(parent.text_bytes()) => parent.get(name),
                Kind::Array if may_scan(parent.text_bytes()) => {
                    let (wanted, mut indexes) = (name.parse::<usize>().ok()?, 0..);
                    parent.find_child(|_, item| (indexes.next() == Some(wanted)).then_some(item))
                }
                _ => None,
            });
        };
        let found = path.iter().try_fold(root, |parent, name| match parent {
            Value::Array(items) => items.get(name.parse::<usize>().ok()?),
            _ => parent.get(name),
        });
        found.map(copy).map(Self::from)
    }

    /// Gives `visit` each field of an object, or each item of an array with an empty name, until it returns something.
    pub fn find_child<T>(&self, mut visit: impl FnMut(&str, Self) -> Option<T>) -> Option<T> {
        let mut found = None;
        self.visit_children(&mut |name, child| {
            found = visit(name, child);
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        found
    }

    pub fn for_each_child(&self, mut visit: impl FnMut(&str, Self)) {
        self.visit_children(&mut |name, child| {
            visit(name, child);
            ControlFlow::Continue(())
        });
    }

    /// The items of an array. Anything else has none.
    pub fn for_each_item(&self, mut visit: impl FnMut(Self)) {
        if self.kind() == Kind::Array {
            self.for_each_child(|_, item| visit(item));
        }
    }

    fn visit_children(&self, visit: &mut Visit) {
        match &self.0 {
            Form::Parsed(Value::Object(fields)) => {
                let _ = fields.iter().try_for_each(|(name, field)| visit(name, field.clone().into()));
            }
            Form::Parsed(Value::Array(items)) => {
                let _ = items.iter().try_for_each(|item| visit("", item.clone().into()));
            }
            // The text is valid, so the only error is that the visit ended early.
            Form::Text(text) if matches!(self.kind(), Kind::Object | Kind::Array) => {
                let _ = serde_json::Deserializer::from_slice(text).deserialize_any(Children { text, visit });
            }
            _ => {}
        }
    }

    /// The fields of an object. Anything else has none.
    pub fn fields(&self) -> Fields {
        let mut fields = Fields::default();
        if self.kind() == Kind::Object {
            self.for_each_child(|name, field| fields.insert(name, field));
        }
        fields
    }

    /// The fields of an object that was read loosely, if it has at most `most` and all their names are text.
    pub fn fields_within(&self, most: usize) -> Option<Fields> {
        let Form::Text(text) = &self.0 else { return self.as_object().map(|object| object.fields()) };
        let (mut fields, mut is_exact) = (Fields::default(), true);
        let visit = &mut |name: &str, field| {
            is_exact &= !name.contains(char::REPLACEMENT_CHARACTER);
            fields.insert(name, field);
            if fields.count() > most { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        serde_json::Deserializer::from_slice(text).deserialize_map(Children { text, visit }).ok()?;
        is_exact.then_some(fields)
    }

    /// Sets a field of an object. For several, [`Self::fields`] spares a copy of the text for each.
    pub fn set(&mut self, key: &str, value: impl Into<Self>) {
        match (&mut self.0, value.into()) {
            (Form::Parsed(Value::Object(fields)), Self(Form::Parsed(value))) => drop(fields.insert(key.into(), value)),
            (_, value) => *self = self.fields().with(key, value).into(),
        }
    }

    pub fn with(mut self, key: &str, value: impl Into<Self>) -> Self {
        self.set(key, value);
        self
    }

    /// Takes these fields out of an object, so that the rest can be parsed without them. Each leaves an empty value of
    /// its kind behind, which still fails a check of its type.
    pub fn take_out<const N: usize>(self, keys: [&str; N]) -> (Self, [Option<Self>; N]) {
        let mut fields = self.fields();
        let taken = keys.map(|key| {
            let field = fields.get(key)?.clone();
            fields.insert(key, if field.kind() == Kind::String { "".into() } else { field.shallow() });
            Some(field)
        });
        (if taken.iter().any(Option::is_some) { fields.into() } else { self }, taken)
    }

    /// Like [`Self::take_out`], for a field further down.
    pub fn take_nested(self, path: &[&str]) -> (Self, Option<Self>) {
        let Some((name, rest)) = path.split_first() else { return (Self::NULL, Some(self)) };
        if rest.is_empty() {
            let (left, [taken]) = self.take_out([name]);
            return (left, taken);
        }
        match self.field(name).take_nested(rest) {
            (left, Some(taken)) => (self.with(name, left), Some(taken)),
            (_, None) => (self, None),
        }
    }

    /// Parses it, unless that would take more than `most` bytes of memory.
    pub fn parse_within(&self, most: usize) -> Result<Cow<'_, Value>, Error> {
        match &self.0 {
            Form::Parsed(value) => Ok(Cow::Borrowed(value)),
            Form::Text(text) => check_parsed_size(text, most).map(|_| Cow::Owned(self.clone().into_value())),
        }
    }

    /// Parses it, whatever that takes. Numbers that need more than 64 bits are rounded.
    pub fn into_value(self) -> Value {
        match self.0 {
            Form::Parsed(value) => value,
            Form::Text(text) => parse_nearest(&text).unwrap_or_default(),
        }
    }

    /// See [`Self::into_value`].
    pub fn parse_in_place(&mut self) {
        *self = std::mem::take(self).into_value().into();
    }

    /// A part of a text keeps all of that in memory. This is a copy that does not.
    pub fn detached(self) -> Self {
        match self.0 {
            Form::Text(text) => Self(Form::Text(Bytes::copy_from_slice(&text))),
            parsed => Self(parsed),
        }
    }

    pub fn into_bytes(self) -> Bytes {
        match self.0 {
            Form::Parsed(value) => value.to_string().into(),
            Form::Text(text) => text,
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        match &self.0 {
            // Neither a `Value` nor a `Vec` can fail.
            Form::Parsed(value) => drop(serde_json::to_writer(out, value)),
            Form::Text(text) => out.extend_from_slice(text),
        }
    }
}

/// What a JSON string says.
fn text_of(string: &[u8]) -> Cow<'_, str> {
    serde_json::from_slice(string).map_or_else(|_| parse_nearest(string).unwrap_or_default(), |Key(text)| text)
}

pub(crate) fn is_truthy(value: &Value) -> bool {
    !(value.is_null() || value == false || value == "" || value.as_f64() == Some(0.0))
}

impl Default for Json {
    fn default() -> Self {
        Self::NULL
    }
}

impl From<Value> for Json {
    fn from(value: Value) -> Self {
        Self(Form::Parsed(value))
    }
}

impl From<&str> for Json {
    fn from(text: &str) -> Self {
        Value::from(text).into()
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Form::Parsed(value) => value.fmt(f),
            Form::Text(text) => f.write_str(&String::from_utf8_lossy(text)),
        }
    }
}

type Visit<'v> = dyn FnMut(&str, Json) -> ControlFlow<()> + 'v;

struct Children<'a, 'v> {
    text: &'a Bytes,
    visit: &'a mut Visit<'v>,
}

impl Children<'_, '_> {
    fn goes_on(&mut self, name: &str, child: &RawValue) -> bool {
        (self.visit)(name, Json(Form::Text(self.text.slice_ref(child.get().as_bytes())))).is_continue()
    }
}

impl<'de> Visitor<'de> for Children<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut fields: A) -> Result<(), A::Error> {
        while let Some((name, child)) = fields.next_entry::<&RawValue, _>()?
            && self.goes_on(&text_of(name.get().as_bytes()), child)
        {}
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while items.next_element()?.is_some_and(|child| self.goes_on("", child)) {}
        Ok(())
    }
}
