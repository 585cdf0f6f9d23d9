//! The types that raft-log stores for us, and their encoding.

use std::io;

use raft_log::codeq;
use serde::{Serialize, de::DeserializeOwned};

use super::{Payload, RECORD_BYTES, size_of_payload};
use crate::types::{LogId, Vote, decode, encode};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct WalTypes;

impl raft_log::Types for WalTypes {
    type LogId = Packed<LogId>;
    type LogPayload = Packed<Payload>;
    type Vote = Packed<Vote>;
    type Callback = Synced;
    type UserData = Packed<()>;

    fn log_index(id: &Packed<LogId>) -> u64 {
        id.0.index
    }

    fn payload_size(payload: &Packed<Payload>) -> u64 {
        size_of_payload(&payload.0)
    }
}

pub(super) struct Synced(pub Box<dyn FnOnce(io::Result<()>) + Send>);

impl raft_log::Callback for Synced {
    fn send(self, result: io::Result<()>) {
        (self.0)(result);
    }
}

/// A value as the log stores it: its length, the length's bitwise complement, then the value in MessagePack.
///
/// raft-log treats a record that runs past the end of the file as a torn write, and truncates the file there. A damaged
/// length would look the same, and acknowledged entries would be lost. The complement tells the two apart.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Packed<T>(pub T);

impl<T: Serialize> codeq::Encode for Packed<T> {
    fn encode<W: io::Write>(&self, mut out: W) -> io::Result<usize> {
        let bytes = encode(&self.0)?;
        let length = bytes.len() as u32;
        out.write_all(&length.to_be_bytes())?;
        out.write_all(&(!length).to_be_bytes())?;
        out.write_all(&bytes)?;
        Ok(8 + bytes.len())
    }
}

impl<T: DeserializeOwned> codeq::Decode for Packed<T> {
    fn decode<R: io::Read>(mut input: R) -> io::Result<Self> {
        let (length, complement) = (u32::decode(&mut input)?, u32::decode(&mut input)?);
        if length != !complement || length as usize > RECORD_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a record's length is damaged"));
        }
        let mut bytes = vec![0; length as usize];
        input.read_exact(&mut bytes)?;
        decode(&bytes).map(Self)
    }
}
