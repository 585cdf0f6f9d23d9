pub mod apply;
pub mod audit;
pub mod backup;
pub mod bundle;
pub mod cluster;
pub mod deploy;
pub mod eval;
pub mod federation;
pub mod incident;
pub mod invoke;
pub mod key;
pub mod load;
pub mod policy;
mod retry;
pub mod review;
pub mod rollout;
pub mod run;
pub mod status;
pub mod trace;
pub mod workflow;

use std::process::ExitCode;

fn exit_code(succeeded: bool) -> ExitCode {
    if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
