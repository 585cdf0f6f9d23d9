//! The forms in which wire types that can grow are logged and stored, so that a new wire field changes no format.
//!
//! Features go on using the wire type. A logged or stored field of that type names its log type, as in
//! `#[serde(with = "As::<logged::Policy>")]`, and apply converts it before it digests it or writes it out as JSON.
//!
//! To carry a new wire field, add it to the log type, leave it out of the encoding unless it is used, and make
//! `Command::format` name the new format for a command that uses it.

mod desired;
mod format;
mod outcome;
mod plan;
mod policy;
#[cfg(test)]
mod tests;

use std::marker::PhantomData;

use serde::{Deserializer, Serialize, Serializer, de::DeserializeOwned};

pub(crate) use self::{desired::Desired, plan::Plan, policy::Policy};
pub use self::{format::NeedsFormat, outcome::Outcome};

pub(crate) trait LogType: Serialize + DeserializeOwned {
    type Wire;
    fn from_wire(wire: &Self::Wire) -> Self;
    fn into_wire(self) -> Self::Wire;
}

impl<T: LogType> LogType for Box<T> {
    type Wire = Box<T::Wire>;

    fn from_wire(wire: &Self::Wire) -> Self {
        Box::new(T::from_wire(wire))
    }

    fn into_wire(self) -> Self::Wire {
        Box::new(T::into_wire(*self))
    }
}

impl<T: LogType> LogType for Option<T> {
    type Wire = Option<T::Wire>;

    fn from_wire(wire: &Self::Wire) -> Self {
        wire.as_ref().map(T::from_wire)
    }

    fn into_wire(self) -> Self::Wire {
        self.map(T::into_wire)
    }
}

/// For `#[serde(with)]`: encodes a field of a wire type as the log type `T`.
pub(crate) struct As<T>(PhantomData<T>);

impl<T: LogType> As<T> {
    pub fn serialize<S: Serializer>(wire: &T::Wire, out: S) -> Result<S::Ok, S::Error> {
        T::from_wire(wire).serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<T::Wire, D::Error> {
        T::deserialize(input).map(T::into_wire)
    }
}
