//! Takes the router's batches of pins to the log.

use std::sync::Arc;

use pinion_router::{Batch, Log, PinResult};
use pinion_schemas::Error;
use pinion_state::{context::Reply, machine::Command};

use crate::{
    admission::{RequestClass, internal, unavailable},
    core::Core,
    disk::is_disk_low,
    members,
};

pub(super) struct PinLog(pub Arc<Core>);

impl Log for PinLog {
    async fn commit(&self, batch: &Batch) -> Result<Vec<PinResult>, Error> {
        members::gate(&self.0, Command::format_of_pins(batch)).await?;
        let results = match self.0.disk.check() {
            Ok(()) => self.send(batch, RequestClass::Pins).await,
            Err(low) => Err(low),
        };
        let results = match results {
            Err(low) if is_disk_low(&low) => self.look_up(batch, low).await?,
            results => results?,
        };
        self.0.instruments.count_pins(batch, &results);
        Ok(results)
    }
}

impl PinLog {
    async fn send(&self, batch: &Batch, class: RequestClass) -> Result<Vec<PinResult>, Error> {
        let request = Command::encode_pins(&[class.byte()], batch).map_err(internal)?;
        let (applied, position) = self.0.send(request, class, true).await?;
        match applied.result? {
            Reply::Pins(results) if results.len() == batch.pins().count() => {
                if results.contains(&PinResult::Stale) {
                    self.0.group.catch_up(position).await.map_err(unavailable)?;
                }
                Ok(results)
            }
            other => Err(other.unexpected()),
        }
    }

    /// With little disk left, run keys that have a pin are still answered. A draw with no version and no session can make no new pin.
    async fn look_up(&self, batch: &Batch, low: Error) -> Result<Vec<PinResult>, Error> {
        let mut undrawn = batch.clone();
        for pin in undrawn.groups.iter_mut().flat_map(|group| &mut group.pins) {
            pin.choice = None;
            pin.placing.iter_mut().for_each(|placing| placing.session = None);
        }
        let or_refused = |result| match result {
            PinResult::Existing(_) | PinResult::Placed(_) | PinResult::Denied(_) => result,
            _ => PinResult::Denied(Box::new(low.clone())),
        };
        Ok(self.send(&undrawn, RequestClass::Work).await?.into_iter().map(or_refused).collect())
    }
}
