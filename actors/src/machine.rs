//! Plugs the state machine into Raft, and passes its effects on.

use std::{io, sync::Arc};

use bytes::Bytes;
use pinion_raft::{Entry, Export, ExportFile, Exporter, Machine, Position, SNAPSHOT_FILES, Stager, Switch};
use pinion_state::{
    machine::{self, StateMachine},
    replica::Replica,
};
use pinion_store::{Rows, Written};

use crate::listeners::Listeners;

pub(crate) struct RaftMachine {
    state: StateMachine,
    replica: Arc<Replica>,
    listeners: Arc<Listeners>,
}

impl RaftMachine {
    pub fn new(replica: Arc<Replica>, listeners: Arc<Listeners>) -> io::Result<Self> {
        let state = StateMachine::new(Arc::clone(&replica))?;
        listeners.clock.follow(replica.meta().clock);
        Ok(Self { state, replica, listeners })
    }
}

fn position_in(rows: &Rows) -> io::Result<Position> {
    let machine::Position { applied, membership } = machine::Position::read(rows)?;
    Ok(Position { applied, membership })
}

impl Machine for RaftMachine {
    fn position(&self) -> io::Result<Position> {
        position_in(&self.replica.store.snapshot())
    }

    fn apply(&mut self, Entry { position, command }: Entry<'_>) -> io::Result<Bytes> {
        let Position { applied, membership } = position;
        let (reply, effects) = self.state.apply(machine::Position { applied, membership }, command)?;
        if command.is_some() {
            self.listeners.clock.follow(self.replica.meta().clock);
        }
        self.listeners.entry_applied(effects);
        Ok(reply)
    }

    fn exporter(&self) -> Exporter {
        let db = self.replica.store.db();
        Box::new(move || {
            let state = Written::new(Arc::clone(&db))?;
            let files = state.segments().iter().cloned().map(|segment| ExportFile {
                name: segment.name(),
                bytes: segment.disk_bytes(),
                read: Arc::new(move |range| segment.read_file(range)),
            });
            let export = Export { files: files.collect(), rest: Box::new(pinion_store::Export::beside_files(&state)) };
            let position = position_in(&state)?;
            drop(state);
            db.sync_written()?;
            Ok((position, export))
        })
    }

    fn stager(&self) -> Stager {
        let replica = Arc::clone(&self.replica);
        Arc::new(move |export| {
            let incoming = replica.store.directory().join(SNAPSHOT_FILES);
            let (staged, replica) = (machine::stage(&replica.store, export, &incoming)?, Arc::clone(&replica));
            Ok(Box::new(move || replica.store.switch_to(staged)))
        })
    }

    fn install(&mut self, switch: Switch) -> io::Result<()> {
        self.state.install(switch)?;
        self.listeners.clock.follow(self.replica.meta().clock);
        self.listeners.state_replaced();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_log_and_the_store_pass_openrafts_storage_suite() {
        let open = |folder: &std::path::Path| -> Box<dyn Machine> {
            Box::new(RaftMachine::new(Replica::open(folder).unwrap(), Arc::default()).unwrap())
        };
        pinion_raft::check_storage(open).await.unwrap();
    }
}
