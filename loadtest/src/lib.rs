//! Loads a Pinion cluster from outside, and checks its answers. This crate must know nothing of the server's internals:
//! it uses only the public HTTP API.
//!
//! Begin with [`run`]. `drive` sends the load and keeps each run in the `journal`, while the `observer` notes what the
//! agents' status says. Afterwards `audit` holds the one against the other, `verify` reads the pins back, and `findings`
//! decides the checks.
//!
//! Internal to the `pinion` binary, as `pinion load`.

mod audit;
mod caller;
mod drive;
mod feasible;
mod findings;
mod journal;
mod live;
mod observer;
mod outcomes;
mod page;
mod plan;
mod play;
mod population;
mod prepare;
mod rate;
mod report;
mod routing;
mod sender;
mod serve;
mod split;
mod steps;
mod timeline;
mod verify;

use std::{cell::RefCell, sync::Arc, time::Duration};

use futures_util::future::{LocalBoxFuture, join_all};
use parking_lot::Mutex;
use pinion_client::Error;
use tokio::{runtime::Handle, time::Instant};
pub use tokio_util::sync::CancellationToken;

use self::{
    caller::Caller,
    drive::{Driver, Measured},
    findings::Findings,
    outcomes::Outcomes,
    play::Player,
    population::Population,
    steps::Director,
    verify::Verifier,
};
pub use self::{
    page::page,
    plan::{Limits, MOST_PINS, MOST_USERS, Node, Plan, Step, Target, Verdict, Via},
    play::{ByVersion, Play, Reported},
    prepare::Prepared,
    rate::Rate,
    report::{Check, Period, Report, RolloutEnd, Transition, percent},
    sender::Direct,
    serve::loopback_address,
    split::Share,
    timeline::{Latency, Moment},
};

/// How long a rollout gets to judge the load's last outcomes, when a verdict is still expected.
const LAST_VERDICT: Duration = Duration::from_secs(3);

/// After `interrupt` it sends no more, ends its pins, and reports on what it has.
// Boxed, so that the load is compiled in this crate and at its optimisation level, not the caller's.
pub fn run<'a>(load: Prepared<'a>, interrupt: &'a CancellationToken) -> LocalBoxFuture<'a, Result<Report, Error>> {
    Box::pin(load_and_check(load, interrupt))
}

async fn load_and_check(load: Prepared<'_>, interrupt: &CancellationToken) -> Result<Report, Error> {
    let Prepared { plan, target, observer, endpoints, has_cohorts, is_judged } = load;
    let (population, outcomes) = (Population::new(plan, is_judged), Outcomes::new(target.client()));
    let player = Arc::new(Mutex::new(Player::new(plan.play.clone().unwrap_or_default(), plan.seed)));
    let _servers = endpoints.serve(&player).await?;
    let callers = join_all((0..plan.connections).map(|number| Caller::open(target, number, plan.via))).await;
    let (measured, taken) = (RefCell::new(Measured::new()?), RefCell::default());
    let (stop, ended, start) = (interrupt.child_token(), CancellationToken::new(), Instant::now());
    let played = (plan.via == Via::Pins && plan.play.is_some()).then_some((&*player, &outcomes));
    let driver = Driver { plan, population: &population, measured: &measured, played, start, stop: &stop };
    let director = Director { plan, target, observer: &observer, start, taken: &taken };

    // Whatever goes wrong meanwhile only stops the load, so that its pins are still ended.
    let trouble = RefCell::new(None);
    let drive = async {
        let (metrics, _ends) = (Handle::current().metrics(), ended.drop_guard_ref());
        let before = metrics.worker_total_busy_duration(0);
        let driven = tokio::select! {
            driven = driver.drive(callers) => driven,
            never = live::show(&driver, &observer) => match never {},
        };
        (driven, (metrics.worker_total_busy_duration(0) - before).div_duration_f64(start.elapsed()))
    };
    let work = async {
        let (driven, ()) = tokio::join!(drive, async {
            if played.is_some() {
                outcomes.report_as_due(&ended, interrupt).await;
            }
        });
        if !plan.limits.expect.is_empty() {
            stop.run_until_cancelled(tokio::time::sleep(LAST_VERDICT)).await;
        }
        driven
    };
    let beside = async {
        tokio::select! {
            error = observer.watch(start) => drop(trouble.replace(Some(error))),
            () = async { director.direct().await; stop.cancel(); std::future::pending().await } => {}
        }
        stop.cancel();
        std::future::pending().await
    };
    let (driven, busy) = tokio::select! {
        done = work => done,
        never = beside => never,
    };
    // The clock is read in whole milliseconds, and this look must begin after the last answer.
    tokio::time::sleep(Duration::from_millis(1)).await;
    drop(observer.look(start, true).await);

    measured.borrow_mut().journal.close()?;
    let (measured, failure) = (measured.into_inner(), driven.err().or(trouble.take()));
    let verifier = Verifier { plan, population: &population, measured: &measured };
    let nodes = target.nodes.iter().filter(|_| target.nodes.len() > 1).map(|node| (node.url.as_str(), &node.alone));
    let mut rereads = Vec::new();
    for (url, client) in [("", target.client())].into_iter().chain(nodes).filter(|_| failure.is_none()) {
        rereads.extend(interrupt.run_until_cancelled(verifier.reread(client)).await.map(|read| (url, read)));
    }
    if plan.via == Via::Pins && played.is_none() {
        outcomes.complete_all(&measured.journal).await?;
    }
    failure.map_or(Ok(()), Err)?;

    let seen = observer.seen.borrow();
    let findings = Findings {
        plan,
        measured: &measured,
        seen: &seen,
        audit: audit::audit(plan, &population, &measured.journal, &seen.epochs)?,
        has_cohorts: &has_cohorts,
        taken: taken.take(),
        rereads,
        completions: outcomes.reported.take(),
        played: player.lock().played.clone(),
        busy,
        was_full: outcomes.was_full.get(),
        was_interrupted: interrupt.is_cancelled(),
    };
    Ok(findings.report(timeline::timeline(&measured, &population, plan.agents.len())?))
}
