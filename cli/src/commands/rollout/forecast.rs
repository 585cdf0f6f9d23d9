//! A forecast as `pinion rollout plan` shows it.

use pinion_actors::state::rollout::{lasting, rounded};
use pinion_schemas::rollout::forecast::{Catch, Forecast, StepForecast};

use crate::output::table;

pub fn describe(Forecast { agent_id, runs, span_ms, keys, failure_rate, steps, notes }: &Forecast) -> String {
    let count = |runs: Option<u64>| runs.map_or("-".to_owned(), |runs| runs.to_string());
    let takes = |StepForecast { step, duration_ms, is_proven, canary_runs, .. }: &StepForecast| {
        let time = match duration_ms {
            None if step.manual && step.cohort.is_some() => "until a person goes on".to_owned(),
            None => "for ever".to_owned(),
            Some(ms) => format!("{}{}", lasting(*ms), if *is_proven { "" } else { ", unproven" }),
        };
        [
            step.to_string(),
            time + if step.manual && duration_ms.is_some() { ", then a person" } else { "" },
            count(*canary_runs),
        ]
    };
    let catches = steps.iter().flat_map(|each| {
        each.catches.iter().map(|Catch { harm, canary_runs, after_ms }| {
            [each.step.to_string(), harm.clone(), after_ms.map_or("unlikely".to_owned(), lasting), count(*canary_runs)]
        })
    });
    let head = format!(
        "{agent_id} had {runs} runs in the last {}, from {keys} keys, and {}% failed. These are medians of simulated rollouts.\n",
        lasting(*span_ms),
        rounded(100.0 * failure_rate)
    );
    let tables = [
        table(["STEP", "AN EQUAL CANARY TAKES", "ITS RUNS"], steps.iter().map(takes)) + "\n",
        table(["STEP", "A CANARY THAT", "IS CAUGHT IN", "RUNS IT TOUCHES"], catches) + "\n",
    ];
    [head].into_iter().chain(tables).chain(notes.iter().cloned()).collect::<Vec<_>>().join("\n").trim_end().to_owned()
}
