//! The two encodings of a batch's body. MessagePack has the same maps, names and values as the JSON.

use std::{borrow::Cow, fmt, io::Write};

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{self, DeserializeOwned, DeserializeSeed, MapAccess, SeqAccess, Visitor},
};

use crate::{Code, Error, limits};

/// MessagePack's usual media type, and then its other two.
pub const MESSAGE_PACK: [&str; 3] = ["application/msgpack", "application/vnd.msgpack", "application/x-msgpack"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Encoding {
    Json,
    MessagePack,
}

/// The name under which a `Content-Type` or an `Accept` header lists MessagePack.
pub fn message_pack_in(header: &str) -> Option<&'static str> {
    header.split(',').find_map(|listed| {
        let mut parts = listed.split(';').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let known = MESSAGE_PACK.into_iter().find(|known| known.eq_ignore_ascii_case(name))?;
        parts.all(|part| part.strip_prefix("q=").is_none_or(|weight| weight.parse() != Ok(0.0))).then_some(known)
    })
}

impl Encoding {
    /// Whatever is not labelled as MessagePack is JSON.
    pub fn of(content_type: &str) -> Self {
        message_pack_in(content_type).map_or(Self::Json, |_| Self::MessagePack)
    }

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::MessagePack => MESSAGE_PACK[0],
        }
    }

    pub fn encode(self, value: &impl Serialize, capacity: usize) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::with_capacity(capacity);
        match self {
            Self::Json => serde_json::to_writer(&mut bytes, value).map_err(|error| error.to_string())?,
            Self::MessagePack => {
                rmp_serde::encode::write_named(&mut bytes, value).map_err(|error| error.to_string())?
            }
        }
        Ok(bytes)
    }

    pub fn decode<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T, String> {
        match self {
            Self::Json => serde_json::from_slice(bytes).map_err(|error| error.to_string()),
            Self::MessagePack => unpack(bytes, std::marker::PhantomData),
        }
    }

    pub(crate) fn to_json(self, bytes: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
        if self == Self::Json {
            return Ok(bytes.into());
        }
        let mut text = Vec::new();
        let malformed = |why| Error::new(Code::ValidationError, format!("malformed MessagePack: {why}"));
        unpack(bytes, AsJson { text: &mut text, before: "" }).map_err(malformed)?;
        Ok(text.into())
    }
}

fn unpack<'a, Seed: DeserializeSeed<'a>>(bytes: &'a [u8], seed: Seed) -> Result<Seed::Value, String> {
    use rmp_serde::decode::Error::{DepthLimitExceeded, InvalidDataRead, InvalidMarkerRead};
    let mut input = rmp_serde::Deserializer::from_read_ref(bytes);
    input.set_max_depth(limits::JSON_DEPTH + 1);
    let value = seed.deserialize(&mut input).map_err(|error| match error {
        InvalidMarkerRead(_) | InvalidDataRead(_) => "it ends too soon".to_owned(),
        DepthLimitExceeded => format!("it may nest at most {} levels deep", limits::JSON_DEPTH),
        other => other.to_string(),
    })?;
    match <()>::deserialize(&mut input) {
        Err(InvalidMarkerRead(_)) => Ok(value),
        _ => Err("more follows its first value; is it JSON, under the wrong Content-Type?".to_owned()),
    }
}

/// Appends a value to `text` as JSON, after `before`. A tree of the values could take thirty times the body's memory.
struct AsJson<'a> {
    text: &'a mut Vec<u8>,
    before: &'static str,
}

impl AsJson<'_> {
    fn write<E: de::Error>(self, value: impl Serialize) -> Result<(), E> {
        serde_json::to_writer(self.text, &value).map_err(E::custom)
    }
}

impl<'de> DeserializeSeed<'de> for AsJson<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        self.text.extend(self.before.as_bytes());
        input.deserialize_any(self)
    }
}

macro_rules! written {
    ($($method:ident($kind:ty)),*) => {
        $(fn $method<E: de::Error>(self, value: $kind) -> Result<(), E> {
            self.write(value)
        })*
    };
}

impl<'de> Visitor<'de> for AsJson<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON has too, and so no binary or extension type")
    }

    written!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_str(&str));

    /// serde_json would write null for one that is not finite, and so drop it in silence.
    fn visit_f64<E: de::Error>(self, number: f64) -> Result<(), E> {
        if number.is_finite() { self.write(number) } else { write!(self.text, "\"{number}\"").map_err(E::custom) }
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.write(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let (text, mut before) = (self.text, "");
        text.push(b'[');
        while items.next_element_seed(AsJson { text, before })?.is_some() {
            before = ",";
        }
        text.push(b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let (text, mut before) = (self.text, "");
        text.push(b'{');
        while let Some(key) = map.next_key::<&str>()? {
            text.extend(std::mem::replace(&mut before, ",").as_bytes());
            AsJson { text, before: "" }.write(key)?;
            map.next_value_seed(AsJson { text, before: ":" })?;
        }
        text.push(b'}');
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::pin::{OutcomeSpec, Outcomes, parse_outcome_specs, parse_pin_specs};

    fn packed(value: &impl Serialize) -> Vec<u8> {
        Encoding::MessagePack.encode(value, 0).unwrap()
    }

    #[test]
    fn a_batch_reads_the_same_in_both_encodings_whether_it_is_good_or_bad() {
        let good = json!({"agent": "support@stable", "runKey": "é\"\n", "routingKey": null, "deadlineMs": 5});
        let bad = [json!(["support", "k"]), json!({"agent": "s", "runKey": "k"}), json!({"x": [1.5, -2, true, {}]})];
        let late = json!({"agent": "support", "runKey": "k", "deadlineMs": 0});
        for (body, items) in [
            (json!({"pins": [good, good]}), Some(vec![true, true])),
            (json!({"pins": [good, late]}), Some(vec![true, false])),
            (json!({"pins": [bad[0], good]}), Some(vec![false, true])),
            (json!({"pins": [bad[1], good, bad[2]]}), Some(vec![false, true, false])),
            (json!({"pins": vec![&good; limits::BATCH_ITEMS + 1]}), None),
            (json!({"pin": []}), None),
            (json!([[good]]), None),
        ] {
            let read = parse_pin_specs(&packed(&body), Encoding::MessagePack);
            assert_eq!(read, parse_pin_specs(body.to_string().as_bytes(), Encoding::Json));
            assert_eq!(read.ok().map(|read| read.iter().map(Result::is_ok).collect()), items);
        }
    }

    #[test]
    fn what_json_cannot_hold_is_refused_by_name() {
        let deep = (0..limits::JSON_DEPTH).fold(json!([]), |inner, _| json!([inner]));
        let empty = packed(&json!({"pins": []}));
        for (body, cause) in [
            (empty[..empty.len() - 1].to_vec(), "ends too soon"),
            ([&empty[..], &[0x91]].concat(), "more follows"),
            (br#"{"pins": []}"#.to_vec(), "Content-Type"),
            (b"\x81\xa4pins\x91\xc4\x01k".to_vec(), "no binary"),
            (b"\x81\xa4pins\xdd\xff\xff\xff\xff".to_vec(), "ends too soon"),
            (packed(&deep), "64 levels"),
        ] {
            let message = parse_pin_specs(&body, Encoding::MessagePack).unwrap_err().message;
            assert!(message.starts_with("malformed MessagePack") && message.contains(cause), "{message}");
        }
    }

    #[test]
    fn a_score_that_is_not_finite_fails_its_item() {
        let scored = |score| OutcomeSpec { score: Some(score), ..OutcomeSpec::new(crate::RunId::new(1, 1)) };
        let alone = packed(&Outcomes { outcomes: vec![scored(f64::NAN), scored(1.0)] });
        let beside_bad = packed(&json!({"outcomes": [0, 0, Value::Null]}));
        let beside_bad =
            [&beside_bad[..beside_bad.len() - 3], &packed(&scored(f64::INFINITY)), &packed(&scored(1.0)), &[0]];
        for body in [alone, beside_bad.concat()] {
            let read = parse_outcome_specs(&body, Encoding::MessagePack).unwrap();
            assert!(read[0].as_ref().unwrap_err().message.starts_with("score: ") && read[1] == Ok(scored(1.0)));
        }
    }

    #[test]
    fn a_header_names_message_pack_in_any_of_its_spellings_unless_it_refuses_it() {
        for (header, name) in [
            ("Application/X-MsgPack; charset=binary", Some("application/x-msgpack")),
            ("application/json;q=0.5, application/vnd.msgpack", Some("application/vnd.msgpack")),
            ("application/msgpack; q=0.0, */*", None),
            ("*/*", None),
        ] {
            assert_eq!(message_pack_in(header), name);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_changed_byte_gives_an_error_or_json(place in 0usize..44, byte: u8) {
            let mut body = packed(&json!({"pins": [{"agent": "support", "runKey": "k", "judged": false}, 1.5]}));
            body[place] = byte;
            if let Ok(text) = Encoding::MessagePack.to_json(&body) {
                prop_assert!(serde_json::from_slice::<Value>(&text).is_ok());
            }
        }
    }
}
