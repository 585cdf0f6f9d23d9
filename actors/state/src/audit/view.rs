//! Reading, exporting and verifying a tenant's audit log.

use std::io;

use pinion_schemas::{
    Error,
    audit::{AuditFilter, AuditPage, Checkpoint, Entry, ExportHeader, Period, Verification},
    limits,
};
use pinion_store::{decode, number};

use super::{Head, verify::Verifier};
use crate::{
    context::{Fault, View},
    rows::{canonical, sha256, tables},
};

const EXAMINED_PER_PAGE: usize = 50_000;

pub fn audit_entries(view: &View, filter: &AuditFilter, period: Period) -> Result<AuditPage, Fault> {
    let (limit, before) = (filter.limit.unwrap_or(50).clamp(1, limits::PAGE_RUNS), filter.cursor.map(u64::to_be_bytes));
    let mut page = AuditPage { entries: Vec::new(), next_cursor: None };
    let rows = view.rows.range(&tables::audit(view.tenant()), &[], before.as_ref().map(|before| &before[..]));
    for (examined, row) in rows.rev().enumerate() {
        let (seq, text) = row?;
        if page.entries.len() == limit || examined == EXAMINED_PER_PAGE {
            page.next_cursor = Some(number(&seq) + 1);
            break;
        }
        let entry: Entry = serde_json::from_slice(&text).map_err(io::Error::other)?;
        let is_wanted = filter.principal.as_ref().is_none_or(|principal| *principal == entry.principal)
            && filter.action.as_ref().is_none_or(|start| entry.action.starts_with(start))
            && filter.resource.as_ref().is_none_or(|part| entry.resource.contains(part))
            && filter.outcome.is_none_or(|outcome| outcome == entry.outcome)
            && period.since.is_none_or(|since| since <= entry.at)
            && period.until.is_none_or(|until| entry.at <= until);
        page.entries.extend(is_wanted.then_some(entry));
    }
    Ok(page)
}

/// The first line of an export. An export holds only the entries that a checkpoint covers.
pub fn audit_header(view: &View, public_key: String) -> Result<ExportHeader, Fault> {
    let entries = Head::read(&view.rows, view.tenant())?.signed;
    Ok(ExportHeader { pinion_audit_export: 1, tenant: view.tenant().clone(), entries, public_key })
}

/// The next part of an export: the entries that follow entry `after`, up to and with the next checkpoint. Also returns
/// the number of the last of them, which is the next call's `after`.
pub fn audit_lines(view: &View, after: u64) -> Result<(Vec<u8>, u64), Fault> {
    let missing = || io::Error::other("a checkpoint of the audit log is missing");
    let next = view.rows.range(&tables::checkpoints(view.tenant()), &(after + 1).to_be_bytes(), None).next();
    let checkpoint: Checkpoint = decode(&next.ok_or_else(missing)??.1)?;
    let (end, mut lines) = ((checkpoint.at_sequence + 1).to_be_bytes(), Vec::new());
    for row in view.rows.range(&tables::audit(view.tenant()), &(after + 1).to_be_bytes(), Some(&end)) {
        lines.extend(row?.1.iter().chain(b"\n"));
    }
    lines.extend(canonical(&checkpoint).bytes().chain(*b"\n"));
    Ok((lines, checkpoint.at_sequence))
}

/// Verifies the entries `from..=to`. A checkpoint's signature can only be checked against all of its entries, so
/// reading starts at the first entry of the checkpoint that covers `from`.
pub fn verify_audit(view: &View, from: u64, to: Option<u64>, public_key: &str) -> Result<Verification, Fault> {
    let (entries, checkpoints) = (tables::audit(view.tenant()), tables::checkpoints(view.tenant()));
    let head = Head::read(&view.rows, view.tenant())?;
    let to_seq = to.unwrap_or(head.seq.max(from));
    let last = to_seq.min(head.seq);
    if to_seq < from {
        return Err(Error::invalid("toSeq", "expected at least fromSeq").into());
    } else if last.saturating_sub(from) > limits::VERIFIED_ENTRIES {
        let problem = format!(
            "one request verifies at most {} entries; ask for a part, or verify an export",
            limits::VERIFIED_ENTRIES
        );
        return Err(Error::invalid("toSeq", problem).into());
    }
    let mut verifier = Verifier::new(public_key).ok_or_else(|| io::Error::other("the audit key is unusable"))?;
    let earlier = view.rows.range(&checkpoints, &[], Some(&from.to_be_bytes())).next_back().transpose()?;
    let start = earlier.map_or(0, |(seq, _)| number(&seq));
    (verifier.seq, verifier.hash) = (start, view.rows.get(&entries.clone().number(start))?.map(sha256));
    let (first, end) = ((start + 1).to_be_bytes(), (last + 1).to_be_bytes());
    let found = view.rows.range(&checkpoints, &first, Some(&end)).map(|row| decode(&row?.1));
    let found: Vec<Checkpoint> = found.collect::<io::Result<_>>()?;
    let mut ahead = found.iter().peekable();
    for row in view.rows.range(&entries, &first, Some(&end)) {
        let (seq, text) = row?;
        verifier.take_entry(&serde_json::from_slice(&text).unwrap_or_default());
        while let Some(checkpoint) = ahead.next_if(|next| next.at_sequence <= number(&seq)) {
            verifier.take_checkpoint(checkpoint);
        }
    }
    ahead.for_each(|checkpoint| verifier.take_checkpoint(checkpoint));
    if last == head.seq && verifier.hash != head.hash {
        verifier.report(last + 1, verifier.hash.clone(), head.hash.as_deref());
    }
    let checkpoints_valid = verifier.bad_checkpoints.is_empty();
    let chain_valid = verifier.anomalies.is_empty() && checkpoints_valid;
    Ok(Verification {
        from_seq: from,
        to_seq,
        chain_valid,
        checkpoints_valid,
        checkpoints: found,
        anomalies: verifier.anomalies,
    })
}
