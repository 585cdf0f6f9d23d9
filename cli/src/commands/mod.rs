//! The commands that call a server or work on its data, each with its flags and its output.

pub mod apply;
pub mod audit;
pub mod backup;
pub mod cluster;
pub mod context;
pub mod deployment;
pub mod eval;
pub mod federation;
mod finding;
mod guard;
pub mod incident;
pub mod invoke;
pub mod key;
pub mod load;
pub mod policy;
pub mod portability;
pub mod publish;
mod retry;
pub mod review;
pub mod rollout;
pub mod run;
pub mod schedule;
pub mod status;
pub mod trace;
pub mod webhook;
pub mod workflow;

use std::process::ExitCode;

fn exit_code(succeeded: bool) -> ExitCode {
    if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
