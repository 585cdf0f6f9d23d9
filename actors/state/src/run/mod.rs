//! Runs that Pinion executes.
//!
//! The engine is a pure function from a run and a stimulus (an input such as an answer, a timer or a cancellation) to
//! events. Each step stores its stimulus beside its events, so a fork feeds the same stimuli to the same engine, with
//! no effect carried out. `drive.rs` connects the engine to the store.

mod bindings;
mod budget;
mod children;
mod drive;
mod engine;
mod erase;
mod explain;
mod find;
mod fork;
mod indexes;
mod judged;
mod list;
mod management;
mod outcome;
mod record;
mod start;
mod steer;
mod stored;
mod summary;
mod tasks;
mod timers;
mod view;

pub(crate) use self::{
    budget::{check_batch, work_of_entry},
    drive::{record_answer, record_evaluation, record_progress, wake},
    erase::{drop_payloads, erase},
    fork::start_fork,
    indexes::expire_run,
    judged::record_aside,
    list::recent_runs,
    management::{
        APPROVAL_NODE, Management, end_management, extend_management, open_management, record_event, record_management,
    },
    outcome::record_outcomes,
    start::{fall_back, launch_run, retry, start_run},
    steer::{Steered, steer_run},
    stored::unknown_run,
    summary::metrics_of,
};
pub use self::{
    engine::evaluate_condition,
    explain::{explain, explained},
    find::{Doomed, find, to_erase},
    list::{Page, list},
    record::{
        Binding, Origin, Plan, Run,
        call::{Breach, CallFailure, Provenance, Target, Task},
        options::Options,
        progress::{Farewell, Invocation, NodeRun},
        step::Evaluation,
    },
    start::{Start, Subject},
    steer::RunCommand,
    stored::Stored,
    summary::summary,
    tasks::{ListedTask, Tasks, open_in_scope, tasks_before},
    timers::{TIMER_HORIZON_MS, due_runs},
    view::{
        Events, InvokeState, RunEvent, RunOutcome, RunState, agent_of, each_event, effects_of, interrupts_of, invoked,
        is_at_hand, is_bare_pin, origin_of, outcome_of, parent_of, read_events, read_stored, snapshot, trial_event,
    },
};
