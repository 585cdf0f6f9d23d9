//! What only the leader does, from its election until it is deposed.

use std::{io, sync::Arc, time::Duration};

use tokio::sync::Notify;

use super::{Core, alarms::Alarms, sweep};
use crate::{
    Lifetimes,
    audit::sign_when_due,
    deployment::{Agent, Doors},
    estate::keep_schedules,
    governance::recheck_agents,
    machine::{Command, Meta},
    run::{Runners, spans},
    store::{Key, Rows},
    webhook::Couriers,
};

const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Where apply sends its effects.
#[derive(Clone)]
pub(crate) struct Duties {
    pub runners: Runners,
    pub alarms: Arc<Alarms>,
    pub couriers: Couriers,
    pub doors: Doors,
    pub recheck: Arc<Notify>,
    pub schedules: Arc<Notify>,
    pub unsigned: Arc<Notify>,
    /// Absent when no spans are exported.
    pub traced: Option<tokio::sync::mpsc::Sender<spans::Ended>>,
}

/// Ends the duties however the term ends.
struct InOffice<'a>(&'a Core);

impl Drop for InOffice<'_> {
    fn drop(&mut self) {
        if let Some(duties) = self.0.live.duties.write().take() {
            duties.runners.stop();
            duties.couriers.stop();
        }
    }
}

pub(super) async fn run(core: Arc<Core>, doors: Doors, founding: Option<Command>, lifetimes: Lifetimes) {
    loop {
        let term = core.group.elected().await;
        tokio::select! {
            () = core.group.deposed(term) => {}
            Err(error) = serve_term(&core, &doors, founding.as_ref(), lifetimes) => {
                tracing::warn!("the leader's duties were interrupted: {error}");
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }
    }
}

async fn serve_term(
    core: &Arc<Core>,
    doors: &Doors,
    founding: Option<&Command>,
    lifetimes: Lifetimes,
) -> io::Result<()> {
    // Once this is applied, so is all that earlier leaders committed.
    core.propose(&Command::Tick(lifetimes)).await.map_err(io::Error::other)?;
    if !Meta::read(&core.live.store.snapshot())?.founded {
        let founding =
            founding.ok_or_else(|| io::Error::other("the cluster has no first key; set PINION_ADMIN_KEY"))?;
        core.propose(founding).await.map_err(io::Error::other)?;
    }
    let (traced, ended) = spans::queue();
    let duties = Duties {
        traced: core.outbound.exports_spans().then(|| traced.clone()),
        runners: Runners::spawn(Arc::clone(core), Meta::read(&core.live.store.snapshot())?.clock)
            .await
            .map_err(io::Error::other)?,
        alarms: Arc::default(),
        recheck: Arc::default(),
        schedules: Arc::default(),
        unsigned: Arc::default(),
        doors: doors.clone(),
        couriers: Couriers::new(Arc::clone(core)),
    };
    *core.live.duties.write() = Some(duties.clone());
    let _in_office = InOffice(core);
    // Only now, so that each piece of work is either found in the store or announced.
    duties.runners.recover();
    duties.couriers.recover()?;
    for tenant in core.live.keys.tenants() {
        duties.alarms.set(&tenant, 0);
        let agents: Vec<Agent> = core.live.store.snapshot().read_all(&Key::agents(&tenant))?;
        agents.into_iter().filter(|agent| !agent.rollouts.is_empty()).for_each(|agent| doors.review(agent.key));
    }
    tokio::select! {
        result = duties.alarms.run(core) => result,
        result = recheck_agents(core, &duties.recheck) => result,
        result = sign_when_due(core, &duties.unsigned) => result,
        result = keep_schedules(core, &duties.schedules) => result,
        result = spans::export(core, ended) => result,
        result = sweep::run(core, lifetimes) => result,
        () = duties.runners.ended() => Err(io::Error::other("the supervisor of runs stopped")),
    }
}
