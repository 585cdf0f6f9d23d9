//! Strict JSON: no repeated keys, bounded depth, and errors that name the field. What users give a run is held to
//! fewer rules, and carried as a [`Json`].

mod carried;
#[cfg(test)]
mod carried_tests;
mod encoding;
mod nearest;
mod object;
mod size;

use std::{borrow::Cow, collections::HashSet, fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer},
};

pub(crate) use self::carried::is_truthy;
pub use self::{
    carried::{Json, Kind},
    nearest::parse_nearest,
    object::{Fields, JsonObject},
    size::{Excess, check_parsed_size, count_values, parsed_size, size_in_memory},
};
use crate::{Code, Error, error::quoted, limits};

/// serde_json treats an object with this first key specially, so such an object could be stored but not read back. The
/// text is refused as a value too, since a workflow can turn a value into a key.
const RESERVED: &str = "$serde_json::private::RawValue";

/// Reads a request body, or any other document that must be a JSON object.
pub fn parse<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Error> {
    check(bytes)?;
    parse_flat(bytes)
}

/// Like [`parse`] without the extra pass, for types that hold no free-form JSON: their derived
/// code already refuses repeated keys and nesting.
pub fn parse_flat<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Error> {
    let bytes = without_bom(bytes);
    match serde_json::from_slice::<Object<T>>(bytes) {
        Ok(Object(value)) => Ok(value),
        // Tracking the path is slow, so it is done only to explain a failure.
        Err(error) => {
            let again =
                serde_path_to_error::deserialize::<_, Object<T>>(&mut serde_json::Deserializer::from_slice(bytes));
            Err(again.err().map_or_else(|| explain("", &error), |e| explain(&e.path().to_string(), e.inner())))
        }
    }
}

/// Reads any JSON value under the same rules.
pub fn parse_value(bytes: &[u8]) -> Result<serde_json::Value, Error> {
    check(bytes)?;
    serde_json::from_slice(without_bom(bytes)).map_err(|error| explain("", &error))
}

/// Reads a typed value out of free-form JSON that was found at `place`.
pub fn from_value<'a, T: Deserialize<'a>>(place: &str, value: &'a serde_json::Value) -> Result<T, Error> {
    serde_path_to_error::deserialize(value).map(|Object(value)| value).map_err(|error| {
        let path = format!("{place}.{}", error.path());
        explain(path.trim_matches('.'), error.inner())
    })
}

/// Removes an object's null fields, at the top level only.
pub(crate) fn without_nulls(mut object: serde_json::Value) -> serde_json::Value {
    object.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    object
}

fn check(bytes: &[u8]) -> Result<(), Error> {
    Check { depth: 0, allows_repeats: false }.run(bytes)
}

/// Allows all that JSON does, but for deep nesting and the [`RESERVED`] text.
fn check_carried(bytes: &[u8]) -> Result<(), Error> {
    let check = Check { depth: 0, allows_repeats: true };
    check.run(bytes).or_else(|_| check.run(&nearest::nearest(bytes)))
}

fn repeated(key: &str) -> String {
    format!("the key {} is repeated; give it once", quoted(key))
}

fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes)
}

fn explain(path: &str, error: &serde_json::Error) -> Error {
    let explained = in_words(path, error);
    if error.line() > 0 && path.is_empty() { explained.with("line", error.line()) } else { explained }
}

fn in_words(path: &str, error: &serde_json::Error) -> Error {
    const SHOWN: usize = 400;
    if !error.is_data() {
        return Error::new(Code::ValidationError, format!("malformed JSON: {error}"));
    }
    let text = error.to_string();
    let position = format!(" at line {} column {}", error.line(), error.column());
    let shorten = |text: &str| text.chars().take(SHOWN).collect::<String>();
    let problem = shorten(text.strip_suffix(&position).unwrap_or(&text));
    match path {
        "" | "." => Error::new(Code::ValidationError, problem),
        path => Error::invalid(&shorten(path), problem),
    }
}

/// Makes a struct read from an object only. serde would also fill it from an array, by position.
pub(crate) struct Object<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Fields<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for Fields<T> {
            type Value = T;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a JSON object")
            }
            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
            }
        }
        input.deserialize_map(Fields(PhantomData)).map(Object)
    }
}

/// For `deserialize_with` on an optional nested struct; see [`Object`].
pub(crate) fn optional_object<'de, D: Deserializer<'de>, T: Deserialize<'de>>(input: D) -> Result<Option<T>, D::Error> {
    Ok(Option::<Object<T>>::deserialize(input)?.map(|Object(value)| value))
}

/// A string that is borrowed from the document unless it has escapes.
#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// Walks a document without keeping it, and refuses repeated keys, deep nesting and the [`RESERVED`] text.
#[derive(Clone, Copy)]
struct Check {
    depth: usize,
    allows_repeats: bool,
}

impl Check {
    fn run(self, bytes: &[u8]) -> Result<(), Error> {
        let mut input = serde_json::Deserializer::from_slice(without_bom(bytes));
        self.deserialize(&mut input).and_then(|()| input.end()).map_err(|error| explain("", &error))
    }

    fn inside<E: de::Error>(self) -> Result<Self, E> {
        if self.depth == limits::JSON_DEPTH {
            return Err(E::custom(format!("JSON may nest at most {} levels deep", limits::JSON_DEPTH)));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for Check {
    type Value = ();
    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($kind:ty)),*) => {
        $(fn $method<E>(self, _: $kind) -> Result<(), E> {
            Ok(())
        })*
    };
}

impl<'de> Visitor<'de> for Check {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64));

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        if text == RESERVED { Err(E::custom(format!("the text {RESERVED:?} is reserved"))) } else { Ok(()) }
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inside = self.inside()?;
        while items.next_element_seed(inside)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let inside = self.inside()?;
        // Most objects have few keys, and searching those is quicker than hashing them.
        let (mut first, mut later) = (Vec::new(), HashSet::new());
        while let Some(Key(key)) = map.next_key()? {
            self.visit_str(&key)?;
            match self.allows_repeats {
                true => {}
                _ if first.contains(&key) || later.contains(&key) => return Err(de::Error::custom(repeated(&key))),
                _ if first.len() < 8 => first.push(key),
                _ => drop(later.insert(key)),
            }
            map.next_value_seed(inside)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{agent::Publish, deployment::TransitionRequest};

    fn refusal(body: &str) -> String {
        parse::<TransitionRequest>(body.as_bytes()).unwrap_err().message
    }

    #[test]
    fn refusals_name_the_field_and_the_fix() {
        for (body, wanted) in [
            (r#"{"version":1.10,"transition":"pause"}"#, &["version: ", "\"1.10.0\""][..]),
            (r#"{"version":"1.0.0","canaryPercnt":5}"#, &["canaryPercnt", "canaryPercent"]),
            (r#"{"canaryPercent":5,"canaryPercent":50}"#, &["\"canaryPercent\" is repeated"]),
            (r#"{"canaryPercent":10.5}"#, &["canaryPercent: ", "0 to 100"]),
            (r#"{"canaryPercent":"10"}"#, &["canaryPercent: ", "0 to 100"]),
            (r#"{"version":"1.0.0"}"#, &["missing field `transition`"]),
            (r#"["1.0.0","pause"]"#, &["a JSON object"]),
            (r#"{"version":"1.0.0","transition":"pause"} x"#, &["malformed JSON"]),
            ("", &["malformed JSON"]),
        ] {
            let message = refusal(body);
            assert!(wanted.iter().all(|part| message.contains(part)), "{body}: {message}");
        }
    }

    #[test]
    fn a_byte_order_mark_and_a_whole_float_change_nothing() {
        let body = "\u{feff}{\"version\":\"1.0.0\",\"transition\":\"promote\",\"canaryPercent\":10.0}\r\n";
        let request: TransitionRequest = parse(body.as_bytes()).unwrap();
        assert_eq!(request.canary_percent.unwrap().get(), 10);
    }

    #[test]
    fn depth_is_bounded_exactly() {
        let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
        assert!(parse_value(nested(64).as_bytes()).is_ok());
        assert!(parse_value(nested(65).as_bytes()).unwrap_err().message.contains("64 levels"));
    }

    #[test]
    fn a_key_repeated_in_free_form_json_is_refused_however_it_is_spelled() {
        let error = parse_value(br#"{"a":{"b":1,"\u0062":2}}"#).unwrap_err();
        assert!(error.message.contains("\"b\" is repeated"), "{error}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_cut_body_is_refused(cut in 0usize..70) {
            let body = r#"{"version":"1.0.0","endpoint":{"url":"http://127.0.0.1:1/é","timeoutMs":5}}"#.as_bytes();
            prop_assert_eq!(parse::<Publish>(&body[..cut]).unwrap_err().code, Code::ValidationError);
        }
    }
}
