//! Reads batches, in which a bad item fails alone.
//!
//! Nearly every batch is well formed, and is read in one pass. Any other is read item by item, as JSON, so that both
//! encodings get the same errors.

use std::collections::BTreeMap;

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use super::{
    Heartbeat, Heartbeats, Outcome, OutcomeSpec, OutcomeStatus, Outcomes, PinRequest, PinSpec, Pins, ReportedError,
};
use crate::{
    Code, Error, MetricName,
    encoding::Encoding,
    json::{self, Object},
    limits,
};

type Items<T> = Result<Vec<Result<T, Error>>, Error>;

/// Reads the list `field` of a body of the type `envelope`, and passes each of its items through `check`.
macro_rules! read_items {
    ($body:expr, $encoding:expr, $envelope:ident.$field:ident, $check:expr) => {
        match $encoding.decode($body) {
            Ok(Object($envelope { $field })) => each(stringify!($field), $field, |Object(item)| $check(item)),
            Err(_) => {
                let text = $encoding.to_json($body)?;
                let $envelope { $field } = json::parse_flat(&text)?;
                each(stringify!($field), $field, |item| parse_item(item).and_then($check))
            }
        }
    };
}

fn parse_item<T: DeserializeOwned>(item: &RawValue) -> Result<T, Error> {
    json::parse_flat(item.get().as_bytes())
}

fn each<Sent, T>(field: &str, items: Vec<Sent>, read: impl Fn(Sent) -> Result<T, Error>) -> Items<T> {
    if items.len() > limits::BATCH_ITEMS {
        let message = format!("{field}: a batch holds at most {} items; split it", limits::BATCH_ITEMS);
        return Err(Error::new(Code::ValidationError, message).with("field", field).with("limit", limits::BATCH_ITEMS));
    }
    Ok(items.into_iter().map(read).collect())
}

fn check_deadline(ms: u64) -> Result<(), Error> {
    match (1..=limits::PIN_LIFE_MS).contains(&ms) {
        true => Ok(()),
        false => Err(Error::invalid("deadlineMs", format!("expected 1 to {}, which is 30 days", limits::PIN_LIFE_MS))),
    }
}

/// Reads a batch of pins, in which a bad item fails alone.
pub fn parse_pins(body: &[u8]) -> Result<Vec<Result<PinRequest, Error>>, Error> {
    read_items!(body, Encoding::Json, Pins.pins, Ok)
}

#[doc(hidden)]
pub fn parse_pin_specs(body: &[u8], encoding: Encoding) -> Items<PinSpec> {
    let check = |spec: PinSpec| spec.deadline_ms.map_or(Ok(()), check_deadline).map(|()| spec);
    read_items!(body, encoding, Pins.pins, check)
}

#[doc(hidden)]
pub fn parse_heartbeats(body: &[u8], encoding: Encoding) -> Items<Heartbeat> {
    let check = |beat: Heartbeat| check_deadline(beat.deadline_ms).map(|()| beat);
    read_items!(body, encoding, Heartbeats.heartbeats, check)
}

/// Reads a batch of outcomes, in which a bad item fails alone.
pub fn parse_outcomes(body: &[u8]) -> Result<Vec<Result<Outcome, Error>>, Error> {
    let narrowed = |spec: OutcomeSpec| match spec.status.filter(|_| spec.metrics.is_empty() && spec.error.is_none()) {
        Some(status) => Ok(Outcome { run_id: spec.run_id, status, score: spec.score }),
        None => Err(Error::invalid("status", "expected a status, and no metrics or error")),
    };
    Ok(parse_outcome_specs(body, Encoding::Json)?.into_iter().map(|spec| narrowed(spec?)).collect())
}

#[doc(hidden)]
pub fn parse_outcome_specs(body: &[u8], encoding: Encoding) -> Items<OutcomeSpec> {
    // Ids are opaque to callers, so a malformed one is unknown rather than invalid.
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Reported {
        run_id: smol_str::SmolStr,
        status: Option<OutcomeStatus>,
        score: Option<f64>,
        metrics: Option<BTreeMap<MetricName, f64>>,
        #[serde(default, deserialize_with = "json::optional_object")]
        error: Option<ReportedError>,
    }

    let check = |Reported { run_id, status, score, metrics, error }| {
        if score.is_some_and(|score| !score.is_finite()) {
            return Err(Error::invalid("score", "expected a finite number"));
        }
        let (run_id, metrics) = (run_id.parse().map_err(Error::not_found)?, metrics.unwrap_or_default());
        let outcome = OutcomeSpec { run_id, status, score, metrics, error };
        outcome.validate().map(|()| outcome)
    };
    read_items!(body, encoding, Outcomes.outcomes, check)
}
