//! Watches the agents from outside while the load runs.
//!
//! Reads are linearizable. So a run that was sent after one answer showed a revision, and answered before a later
//! question that showed the same, was drawn at that revision.

use std::{cell::RefCell, time::Duration};

use futures_util::future::try_join_all;
use pinion_client::{Client, Error};
use pinion_schemas::{Code, Reference, agent::AgentStatus, rollout::Rollout};
use tokio::time::Instant;

use crate::{Verdict, routing::Routing};

pub(crate) const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A rollout's words change between revisions too, and are read at every so many looks.
const LOOKS_PER_ROLLOUT: u32 = 5;
const MOST_EPOCHS: usize = 10_000;

/// A stretch of one revision. Times are milliseconds into the load, rounded inwards.
#[derive(Debug, Clone)]
pub(crate) struct Epoch {
    pub revision: u64,
    pub routing: Routing,
    /// When the first answer that showed it had come.
    pub from: u64,
    /// When the last question that showed it was sent.
    pub until: u64,
}

#[derive(Default)]
pub(crate) struct Seen {
    /// For each agent of the plan. None is empty.
    pub epochs: Vec<Vec<Epoch>>,
    /// Those that were under way at some time during the load, in the order in which they were first seen.
    pub rollouts: Vec<Rollout>,
}

impl Seen {
    /// A promotion that is still watched may yet be undone, so it is no verdict.
    pub fn verdicts(&self) -> impl Iterator<Item = Option<Verdict>> {
        self.rollouts.iter().map(|it| Verdict::of(it.status).filter(|_| it.watched_until.is_none()))
    }
}

pub(crate) struct Observer<'a> {
    client: &'a Client,
    agents: &'a [Reference],
    pub seen: RefCell<Seen>,
    /// For each agent, the rollout that had ended before the load began.
    past: Vec<Option<Rollout>>,
}

/// `None` also for a key that may not read rollouts, which needs none unless a verdict is expected.
async fn current_rollout(client: &Client, agent: &Reference) -> Result<Option<Rollout>, Error> {
    let Some(channel) = agent.selector.channel() else { return Ok(None) };
    match client.current_rollout(&agent.agent, Some(&channel)).await {
        Err(Error::Refused(error)) if !error.is_transient() => Ok(None),
        found => found.map(Some),
    }
}

impl<'a> Observer<'a> {
    pub async fn new(client: &'a Client, agents: &'a [Reference], statuses: &[AgentStatus]) -> Result<Self, Error> {
        let (mut seen, mut past) = (Seen::default(), Vec::new());
        for (agent, status) in agents.iter().zip(statuses) {
            let routing = Routing::of(status, &agent.selector);
            seen.epochs.push(vec![Epoch { revision: status.revision, routing, from: 0, until: 0 }]);
            let mut rollout = current_rollout(client, agent).await?;
            seen.rollouts.extend(rollout.take_if(|it| !it.status.has_ended() || it.watched_until.is_some()));
            past.push(rollout);
        }
        Ok(Self { client, agents, seen: RefCell::new(seen), past })
    }

    /// Never ends well. A node that does not answer only leaves a longer stretch in which nothing is known.
    pub async fn watch(&self, start: Instant) -> Error {
        let mut looks = 0u32;
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            looks = looks.wrapping_add(1);
            match self.look(start, looks.is_multiple_of(LOOKS_PER_ROLLOUT)).await {
                Err(error @ Error::Local(_)) => return error,
                Err(Error::Refused(error)) if !error.is_transient() => return error.into(),
                _ => {}
            }
        }
    }

    pub async fn look(&self, start: Instant, at_rollouts: bool) -> Result<(), Error> {
        let look = async |(index, agent): (usize, &Reference)| {
            let asked = start.elapsed().as_millis() as u64;
            let status = self.client.agent(&agent.agent).await?;
            let has_changed = self.note(index, &status, asked, start.elapsed().as_millis() as u64 + 1)?;
            if has_changed || at_rollouts { self.read_rollouts(index, &status).await } else { Ok(()) }
        };
        try_join_all(self.agents.iter().enumerate().map(look)).await.map(drop)
    }

    fn note(&self, agent: usize, status: &AgentStatus, asked: u64, answered: u64) -> Result<bool, Error> {
        let epochs = &mut self.seen.borrow_mut().epochs[agent];
        // Of two looks at once, the earlier may answer last.
        if let Some(last) = epochs.last_mut().filter(|last| last.revision >= status.revision) {
            last.until = if last.revision == status.revision { last.until.max(asked) } else { last.until };
            return Ok(false);
        } else if epochs.len() == MOST_EPOCHS {
            return Err(Error::Local(format!("{} has changed over {MOST_EPOCHS} times", status.agent_id)));
        }
        let routing = Routing::of(status, &self.agents[agent].selector);
        epochs.push(Epoch { revision: status.revision, routing, from: answered, until: asked });
        Ok(true)
    }

    async fn read_rollouts(&self, agent: usize, status: &AgentStatus) -> Result<(), Error> {
        let is_past = |it: &Rollout| self.past[agent].as_ref().is_some_and(|past| past.rollout_id == it.rollout_id);
        let Some(current) = current_rollout(self.client, &self.agents[agent]).await?.filter(|it| !is_past(it)) else {
            return Ok(());
        };
        let is_replaced = |it: &&Rollout| {
            (&it.agent_id, &it.channel) == (&status.agent_id, &current.channel)
                && it.rollout_id != current.rollout_id
                && (!it.status.has_ended() || it.watched_until.is_some())
        };
        let replaced = self.seen.borrow().rollouts.iter().find(is_replaced).map(|it| it.rollout_id);
        if let Some(id) = replaced {
            match self.client.rollout(&status.agent_id, id).await {
                Err(Error::Refused(error)) if error.code == Code::NotFound => {}
                ended => self.keep(ended?),
            }
        }
        self.keep(current);
        Ok(())
    }

    fn keep(&self, rollout: Rollout) {
        let rollouts = &mut self.seen.borrow_mut().rollouts;
        match rollouts.iter_mut().find(|known| known.rollout_id == rollout.rollout_id) {
            Some(known) if known.status.has_ended() && !rollout.status.has_ended() => {}
            Some(known) => *known = rollout,
            None => rollouts.push(rollout),
        }
    }
}
