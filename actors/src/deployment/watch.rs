//! Checks a promoted version against its objectives.

use std::io;

use pinion_router::judge::{self, WINDOWS_IN_A_BREACH, Window};
use pinion_schemas::{
    RunId, limits,
    rollout::{Metric, Watched},
};
use pinion_state::rollout::{Reader, Rollout, Verdict};

const WATCHED_WINDOWS: u64 = 60;

/// Returns the counts of the runs that it looked at, and whether to roll back or end the watch.
pub(super) fn watch(reader: &Reader, until: u64) -> io::Result<(Watched, Option<Verdict>)> {
    let Rollout { plan, ended_at, .. } = reader.rollout;
    let (Some(watch), Some(from)) = (&plan.watch, *ended_at) else {
        return Ok((Watched::default(), Some(Verdict::EndWatch)));
    };
    let width = watch.sustain_ms.div_ceil(WINDOWS_IN_A_BREACH as u64);
    // A run that hangs counts as bad only once its deadline or latency limit has passed, so also read the windows
    // that ended that long ago.
    let limits = [Some(0), Some(plan.deadline_ms), watch.latency_ms].into_iter().flatten();
    let mut ends: Vec<_> =
        limits.map(|ms| reader.meta.clock.saturating_sub(ms).min(until).saturating_sub(from) / width).collect();
    ends.dedup();
    let (mut found, mut seen) = (None, None);
    for whole in ends {
        let mut windows = Vec::new();
        for index in whole.saturating_sub(WATCHED_WINDOWS)..whole {
            let ([start, end], mut window) =
                ([index, index + 1].map(|edge| RunId::first_serial_at(from + edge * width)), Window::default());
            for run in reader.between(start, end).take(limits::WATCHED_RUNS_PER_WINDOW) {
                run?.1.iter().for_each(|unit| window.take(watch, plan.deadline_ms, unit));
            }
            windows.push(window);
        }
        found = found.or(judge::breach(watch, &windows));
        seen = seen.or(Some(Window::total(&windows)));
    }
    let seen = seen.unwrap_or_default();
    let Some(breach) = found else {
        return Ok((seen, (reader.meta.clock >= until).then_some(Verdict::EndWatch)));
    };
    let what = watch
        .latency_ms
        .filter(|_| breach.metric == Metric::Latency)
        .map_or("failed".to_owned(), |ms| format!("took over {ms} ms"));
    let (bad, runs, objective) = (breach.bad, breach.runs, breach.objective * 100.0);
    Ok((
        seen,
        Some(Verdict::RollBack(format!(
            "after promotion, {bad} of {runs} runs {what} in {} ms, and the objective is {objective:.1}%",
            watch.sustain_ms
        ))),
    ))
}
