//! What the proxy knows of agents' own APIs. It does no I/O.
//!
//! Each protocol is one [`Protocol`] table in `known.rs`. To add another, write its table and list it there.

mod answer;
mod complaint;
mod json_scanner;
mod known;
mod pattern;
mod request;
mod rewrite;
mod sse_scanner;
mod table;
#[cfg(test)]
mod tests;
mod transcript;

pub(crate) use self::{
    answer::Reading,
    complaint::Complaint,
    pattern::{Path, allows},
    request::{ApiCall, has_known_path, names_state},
    rewrite::rewrite,
    table::{CallKind, ErrorShape},
    transcript::{grading_request, transcript},
};
