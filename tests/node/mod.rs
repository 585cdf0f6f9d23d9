//! One node: deployments, pins, invocations, access, and staying right through crashes.

mod access;
mod agents_http;
mod commands;
mod damage;
pub mod durability;
mod fleet;
mod format;
mod input;
mod invoke;
mod pins;
pub mod segments;
mod serve;
mod shell;
mod supervision;
