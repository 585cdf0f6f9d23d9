//! What only the leader does, from its election until it is deposed.

mod checkpoints;
mod cluster;
mod expiry;
mod imports;
mod recheck;
mod schedules;
mod spans;
mod time;
mod timers;
mod webhooks;

use std::{io, sync::Arc, time::Duration};

use pinion_schemas::{AgentName, Tenant};
use pinion_state::{context::Effect, deployment::Agent, machine::Command};
use tokio::sync::Notify;

pub(crate) use self::checkpoints::sign_missing;
use self::{
    checkpoints::sign_when_due, cluster::Settings, recheck::recheck_agents, schedules::keep_schedules,
    spans::TracedRun, timers::Timers, webhooks::WebhookSenders,
};
use crate::{
    blocking::off_the_workers, core::Core, deployment::DeploymentActors, listeners::Leader, metrics::record_measure,
    run::RunActors,
};

const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Handles to the leader's tasks for one term. Each effect of an applied entry wakes one of them.
struct Duties {
    run_actors: RunActors,
    timers: Timers,
    webhook_senders: WebhookSenders,
    deployment_actors: DeploymentActors,
    recheck: Notify,
    schedules: Notify,
    imports: Notify,
    unsigned: Notify,
    /// Absent when no spans are exported.
    traced: Option<tokio::sync::mpsc::Sender<TracedRun>>,
}

impl Leader for Duties {
    fn carry_out(&self, effect: Effect) {
        match effect {
            Effect::Calls(run, queue) => self.run_actors.calls_changed(run, queue),
            Effect::StillDue => self.timers.note_still_due(),
            Effect::Import => self.imports.notify_one(),
            Effect::Due(tenant, at) => self.timers.set(&tenant, at),
            Effect::Deliveries(tenant, webhook) => self.webhook_senders.wake(&tenant, webhook),
            Effect::Rollouts(agent) => self.deployment_actors.review(agent),
            Effect::Traced(tenant, run) => drop(self.traced.as_ref().map(|queue| queue.try_send((tenant, run)))),
            Effect::Measured(measure) => record_measure(measure),
            Effect::Schedules => self.schedules.notify_one(),
            Effect::Recheck => self.recheck.notify_one(),
            Effect::Unsigned => self.unsigned.notify_one(),
            // Every node tells its own watchers.
            Effect::RunChanged(_) => {}
        }
    }

    fn overflowed(&self, tenant: &Tenant) -> Vec<AgentName> {
        self.run_actors.overflowed(tenant)
    }
}

/// Ends the duties however the term ends.
struct TermGuard<'a>(&'a Core, &'a Duties);

impl Drop for TermGuard<'_> {
    fn drop(&mut self) {
        *self.0.listeners.leader.write() = None;
        self.1.run_actors.stop();
        self.1.webhook_senders.stop();
    }
}

pub(crate) async fn run(core: Arc<Core>, deployment_actors: DeploymentActors, founding: Option<Command>) {
    loop {
        let term = core.group.elected().await;
        let serve = core.supervision.supervise("leader", || serve_term(&core, &deployment_actors, founding.as_ref()));
        tokio::select! {
            () = core.group.deposed(term) => {}
            () = serve => {}
            () = cluster::hand_over_when_failing(&core) => {}
        }
        core.clock().stop_leading();
        core.supervision.forget_duties();
    }
}

/// Logs a command, however often that takes. The term's end stops it.
async fn insist(core: &Core, command: &Command) {
    while core.propose(command).await.is_err() {
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

/// What must be in the log before the leader takes requests.
async fn begin_term(core: &Core, founding: Option<&Command>) -> io::Result<Settings> {
    // After this, all that earlier leaders committed has been applied.
    while core.group.read_barrier().await.is_err() {
        tokio::time::sleep(RETRY_AFTER).await;
    }
    time::take_over(core);
    let settings = Settings::new(core);
    insist(core, &Command::Tick(settings.lifetimes())).await;
    // With other members the first review comes later, so that a failover does not wait for one that is down.
    if core.group.is_alone() {
        cluster::review(core, &settings).await?;
    }
    if !core.replica.meta().founded {
        let no_key = || io::Error::other("the cluster has no first key; set PINION_ADMIN_KEY");
        insist(core, founding.ok_or_else(no_key)?).await;
    }
    Ok(settings)
}

async fn serve_term(
    core: &Arc<Core>,
    deployment_actors: &DeploymentActors,
    founding: Option<&Command>,
) -> io::Result<()> {
    let settings = begin_term(core, founding).await?;
    let (traced, ended) = spans::span_queue();
    let duties = Arc::new(Duties {
        traced: core.outbound.exports_spans().then(|| traced.clone()),
        run_actors: RunActors::spawn(Arc::clone(core), core.replica.meta().clock).await.map_err(io::Error::other)?,
        timers: Default::default(),
        recheck: Default::default(),
        schedules: Default::default(),
        imports: Default::default(),
        unsigned: Default::default(),
        deployment_actors: deployment_actors.clone(),
        webhook_senders: WebhookSenders::new(Arc::clone(core)),
    });
    *core.listeners.leader.write() = Some(Arc::clone(&duties) as _);
    let _term_guard = TermGuard(core, &duties);

    // Search the store for unfinished work only now that effects are being delivered, so that nothing falls between the
    // two.
    off_the_workers(|| {
        duties.webhook_senders.recover()?;
        for tenant in core.replica.keys.tenants() {
            let agents = Agent::read_all(&core.replica.store.snapshot(), &tenant)?.into_iter();
            agents.filter(|agent| !agent.rollouts.is_empty()).for_each(|agent| deployment_actors.review(agent.key));
        }
        io::Result::Ok(())
    })?;
    let supervision = &core.supervision;
    let each_duty = async {
        tokio::join!(
            supervision.supervise("cluster", || cluster::keep_reviewing(core, &settings)),
            supervision.supervise("calls", || duties.run_actors.search_the_store()),
            supervision.supervise("imports", || imports::apply_parts(core, &duties.imports)),
            supervision.supervise("timers", || duties.timers.run(core)),
            supervision.supervise("recheck", || recheck_agents(core, &duties.recheck)),
            supervision.supervise("checkpoints", || sign_when_due(core, &duties.unsigned)),
            supervision.supervise("schedules", || keep_schedules(core, &duties.schedules)),
            supervision.supervise("spans", || spans::export_spans(core, &ended)),
            supervision.supervise("ticks", || expiry::tick(core, &settings)),
            supervision.supervise("expiry", || expiry::delete_expired(core, &settings)),
        )
    };
    tokio::select! {
        _ = each_duty => Ok(()),
        () = duties.run_actors.ended() => Err(io::Error::other("the supervisor of runs stopped")),
    }
}
