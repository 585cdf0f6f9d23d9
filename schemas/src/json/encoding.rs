//! How a [`Json`] is written and read: inside other JSON, in the log and the store, and to be compared.

use std::fmt;

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{
        self, MapAccess, SeqAccess, Visitor,
        value::{MapAccessDeserializer, SeqAccessDeserializer},
    },
    ser,
};
use serde_json::{Value, value::RawValue};

use super::{Json, Kind, carried::Form, nearest::nearest};

/// In MessagePack, a parsed value is encoded as a `Value` is, which is format 1. Text is encoded as binary, which no
/// `Value` is, and needs format 2.
///
/// In JSON it is the nearest text that can be parsed, since `json!` would otherwise panic. [`Json::write`] is exact.
impl Serialize for Json {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Form::Parsed(value) => value.serialize(out),
            Form::Text(text) if out.is_human_readable() => {
                serde_json::from_slice::<&RawValue>(&nearest(text)).map_err(ser::Error::custom)?.serialize(out)
            }
            Form::Text(text) => out.serialize_bytes(text),
        }
    }
}

/// From JSON it keeps the text, without the checks of [`Json::read`].
impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if !input.is_human_readable() {
            return input.deserialize_any(Stored);
        }
        let text: Box<str> = Box::<RawValue>::deserialize(input)?.into();
        Ok(Self(Form::Text(text.into_boxed_bytes().into())))
    }
}

struct Stored;

macro_rules! parsed {
    ($($method:ident($kind:ty)),*) => {
        $(fn $method<E>(self, value: $kind) -> Result<Json, E> {
            Ok(Value::from(value).into())
        })*
    };
}

impl<'de> Visitor<'de> for Stored {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON, parsed or as text")
    }

    parsed!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::NULL)
    }

    fn visit_bytes<E: de::Error>(self, text: &[u8]) -> Result<Json, E> {
        Ok(Json(Form::Text(Bytes::copy_from_slice(text))))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Json, A::Error> {
        Value::deserialize(SeqAccessDeserializer::new(items)).map(Json::from)
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Json, A::Error> {
        Value::deserialize(MapAccessDeserializer::new(fields)).map(Json::from)
    }
}

impl Json {
    /// One spelling for all texts that mean the same: keys sorted, and no spaces. It is what the parsed value would
    /// print, except that a large integer keeps its digits. Stored digests depend on it.
    pub fn canonical(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.text_bytes());
        self.write_canonical(&mut out);
        out
    }

    fn write_canonical(&self, out: &mut Vec<u8>) {
        let start = out.len() + 1;
        let separate = |out: &mut Vec<u8>| out.extend((out.len() > start).then_some(b','));
        match self.kind() {
            _ if !self.is_text() || self.large_integer().is_some() => self.write(out),
            Kind::Object => {
                out.push(b'{');
                for (key, field) in self.fields().sorted() {
                    separate(out);
                    Self::from(Value::String(key)).write(out);
                    out.push(b':');
                    field.write_canonical(out);
                }
                out.push(b'}');
            }
            Kind::Array => {
                out.push(b'[');
                self.for_each_item(|item| {
                    separate(out);
                    item.write_canonical(out);
                });
                out.push(b']');
            }
            _ => match serde_json::from_slice::<Value>(&self.clone().into_bytes()) {
                Ok(scalar) => Self::from(scalar).write(out),
                Err(_) => self.write(out),
            },
        }
    }

    /// The digits of an integer that does not fit in 64 bits, with its sign.
    pub(crate) fn large_integer(&self) -> Option<&str> {
        let Form::Text(text) = &self.0 else { return None };
        let is_integer = text.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-');
        let digits = is_integer.then(|| str::from_utf8(text).ok()).flatten()?;
        (digits.parse::<i64>().is_err() && digits.parse::<u64>().is_err()).then_some(digits)
    }
}
