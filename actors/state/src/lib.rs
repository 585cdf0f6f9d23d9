//! The replicated state machine: every command, every row, what apply does with them, and every read.
//!
//! It is synchronous and deterministic, so that replicas agree. It has no clock, no randomness and no tokio, and
//! `clippy.toml` keeps it so: time and random values arrive in commands, and work for the outside leaves as effects.
//!
//! Begin with `machine/dispatch.rs`, which hands each command to its feature. A feature is a set of functions that take a
//! `Context` to write, or a [`View`](context::View) to read. Each uses only features that are listed before it below. To
//! tell a later one something, it returns a value.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

#![deny(clippy::iter_over_hash_type)]

// What all features are built from.
pub mod observed;
pub mod rows;

pub mod logged;

pub mod replica;

pub mod context;

// Keys, the audit log, stored documents, and agents.
pub mod access;
pub mod audit;
pub mod cluster;
pub mod eval_suite;
mod event;
pub mod holding;
pub mod webhook;
pub mod workflow;

pub mod deployment;

// Sessions, pins and runs.
mod session;

mod pin;
pub mod run;

pub mod eval;
pub mod federation;
pub mod incident;
pub mod proxy;
pub mod schedule;

// Changing which version serves.
mod policy;
pub mod transition;

pub mod rollout;

pub mod governance;
pub mod overview;

// Requests as a whole.
pub mod action;
pub mod portability;
pub mod preview;

pub mod machine;
