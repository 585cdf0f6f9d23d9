//! Finding a run or a pin by its id.

use std::io;

use pinion_schemas::{Code, Error, RunId, Tenant, run::Status};
use pinion_store::{Rows, decode, encode};

use super::record::{Plan, Run};
use crate::{
    pin::Pin,
    rows::{Meta, block, tables},
};

/// What a serial stands for.
#[allow(clippy::large_enum_variant, reason = "pins are the common case, and are not boxed")]
pub enum Stored {
    Pin(Pin),
    Run(Box<Run>),
}

impl Stored {
    /// `None` for a run that has expired, even if its row is still there.
    pub fn read(rows: &Rows, meta: &Meta, tenant: &Tenant, id: RunId) -> io::Result<Option<Self>> {
        if id.origin() != meta.constants.origin {
            return Ok(None);
        }
        Ok(Self::find(rows, tenant, id.serial())?.filter(|stored| !stored.is_expired(id, meta)))
    }

    /// Reads a run or pin by serial, even if it has expired.
    pub fn find(rows: &Rows, tenant: &Tenant, serial: u64) -> io::Result<Option<Self>> {
        if block::is_pin(serial) {
            Ok(Pin::find(rows, tenant, serial)?.map(Self::Pin))
        } else {
            Ok(rows.read(&tables::runs(tenant).number(serial))?.map(Self::Run))
        }
    }

    /// As [`Self::read`], for many in a row. `last` keeps the block of pins that was read last.
    pub(crate) fn read_next(
        rows: &Rows,
        meta: &Meta,
        tenant: &Tenant,
        id: RunId,
        last: &mut Option<block::Block>,
    ) -> io::Result<Option<Self>> {
        let serial = id.serial();
        if !block::is_pin(serial) {
            return Self::read(rows, meta, tenant, id);
        }
        if last.as_ref().map(|block| block.pin(serial)).transpose()?.flatten().is_none() {
            *last = block::Block::of_pin(rows, block::table_of_pin(rows, tenant, serial), serial)?;
        }
        let bytes = last.as_ref().map(|block| block.pin(serial)).transpose()?.flatten();
        Ok(bytes.map(decode).transpose()?.map(Self::Pin).filter(|stored| !stored.is_expired(id, meta)))
    }

    /// The run or the pins of one row, each with its serial.
    pub(super) fn all_in(block: &block::Block) -> io::Result<Vec<(u64, Self)>> {
        if !block::is_pin(block.last) {
            return Ok(vec![(block.last, Self::Run(decode(block.bytes())?))]);
        }
        block.pins()?.into_iter().map(|(serial, bytes)| Ok((serial, Self::Pin(decode(bytes)?)))).collect()
    }

    pub fn is_erased(&self) -> bool {
        match self {
            Self::Pin(pin) => pin.details.as_ref().is_some_and(|details| details.erased.is_some()),
            Self::Run(run) => run.is_erased,
        }
    }

    pub fn encode_run(run: &Run) -> io::Result<Vec<u8>> {
        encode(run)
    }

    pub fn is_expired(&self, id: RunId, meta: &Meta) -> bool {
        match self {
            Self::Pin(pin) => pin.is_expired(id, meta.watermark),
            Self::Run(run) => run.expires_from().is_some_and(|ended| ended < meta.watermark),
        }
    }

    /// Whether this is real traffic: no eval, fork or unjudged pin.
    pub fn is_live_work(&self) -> bool {
        match self {
            Self::Pin(pin) => pin.is_live_work(),
            Self::Run(run) => run.source.is_none() && !matches!(run.plan, Plan::Eval(_)),
        }
    }

    pub fn status(&self, id: RunId, meta: &Meta) -> Status {
        match self {
            Self::Pin(pin) => pin.status(id, meta.clock),
            Self::Run(run) => run.status(),
        }
    }
}

pub(super) fn erased_run(id: RunId) -> Error {
    Error::new(Code::RunStateConflict, format!("the run {id} has been erased, so nothing can be started from it"))
}

pub(crate) fn unknown_run(id: RunId) -> Error {
    Error::not_found(format!("there is no run {id} in this tenant; it may have expired"))
}
