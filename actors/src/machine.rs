//! Plugs the state machine into Raft, and passes its effects on.

use std::{io, sync::Arc};

use bytes::Bytes;
use pinion_raft::{Entry, Machine, Position, Stager, Switch};
use pinion_state::{
    machine::{self, StateMachine},
    replica::Replica,
};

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

impl Machine for RaftMachine {
    fn position(&self) -> io::Result<Position> {
        let machine::Position { applied, membership } = self.state.position()?;
        Ok(Position { applied, membership })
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

    fn syncer(&self) -> Box<dyn FnOnce() -> io::Result<()> + Send> {
        let db = self.replica.store.db();
        Box::new(move || db.sync())
    }

    fn export(&self) -> io::Result<Box<dyn io::Read + Send>> {
        Ok(Box::new(self.state.export()))
    }

    fn stager(&self) -> Stager {
        let replica = Arc::clone(&self.replica);
        Arc::new(move |export| {
            let (staged, replica) = (machine::stage(&replica.store, export)?, Arc::clone(&replica));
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
