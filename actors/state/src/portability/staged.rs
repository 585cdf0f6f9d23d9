//! An import that is too much work for one log entry, from format 2 on.
//!
//! It is rehearsed outside apply, and cut into parts. One entry stores those and commits to them, and the leader then has
//! each applied. Until the last, nothing else may change the tenant's catalog, so every part does what it did in the
//! rehearsal, and the import is still all or none. Pins, runs and transitions go on meanwhile.

use std::io;

use bytes::Bytes;
use pinion_schemas::{
    Code, Error, Tenant,
    key::Caller,
    limits,
    portability::{self, Entry, Imported},
};
use pinion_store::{Rows, decode, encode};
use serde::{Deserialize, Serialize};

use super::import::{Importer, record_import};
use crate::{
    action::{Action, StagedImport},
    context::{Context, Fault, Reply},
    rows::tables,
};

/// The work of an item, apart from the bytes that it has, reads and writes.
const ITEM_WORK: usize = 512;

/// A tenant's agents, workflows, remotes and holdings, as a whole.
#[derive(Default, Serialize, Deserialize)]
struct Catalog {
    /// Raised by every request that may change them.
    revision: u64,
    import: Option<Underway>,
}

#[derive(Serialize, Deserialize)]
struct Underway {
    caller: Caller,
    parts: std::ops::Range<u64>,
}

impl Catalog {
    fn read(rows: &Rows, tenant: &Tenant) -> io::Result<Self> {
        Ok(rows.read(&tables::catalog(tenant))?.unwrap_or_default())
    }

    fn to_change(rows: &Rows, tenant: &Tenant) -> Result<Self, Fault> {
        let catalog = Self::read(rows, tenant)?;
        match catalog.import {
            Some(_) => Err(for_now("a large import is under way in this tenant")),
            None => Ok(catalog),
        }
    }
}

fn for_now(why: &str) -> Fault {
    Error::new(Code::RateLimited, format!("{why}; try again shortly")).with("scope", "tenant").into()
}

/// Call it before an action that may change what an import would do.
pub(crate) fn change_catalog(cx: &mut Context, tenant: &Tenant) -> Result<(), Fault> {
    if cx.meta.format() >= 2 {
        let revision = Catalog::to_change(&cx.rows, tenant)?.revision + 1;
        cx.rows.write(tables::catalog(tenant), &Catalog { revision, import: None })?;
    }
    Ok(())
}

pub fn is_importing(rows: &Rows, tenant: &Tenant) -> io::Result<bool> {
    Ok(Catalog::read(rows, tenant)?.import.is_some())
}

/// The action that imports `entries`. `cx` is a rehearsal's.
pub(crate) fn plan_import(
    cx: &mut Context,
    caller: &Caller,
    origin: String,
    entries: Vec<Entry>,
    may_go_on: fn() -> Result<(), Error>,
) -> Result<Action, Fault> {
    if cx.meta.format() < 2 {
        return Ok(Action::Import { origin, entries });
    }
    let revision = Catalog::to_change(&cx.rows, &caller.tenant)?.revision;
    let (mut importer, mut all, mut total) = (Importer::default(), Vec::with_capacity(entries.len()), 0);
    for entry in entries {
        let (encoded, before) = (Bytes::copy_from_slice(&encode(&entry)?), cx.rows.bytes + cx.rows.read_bytes());
        let changes = importer.import(cx, caller, entry)? != portability::Action::Skipped;
        let work = ITEM_WORK + encoded.len() + cx.rows.bytes + cx.rows.read_bytes() - before;
        total += work;
        all.push((encoded, changes.then_some(work)));
        // A rehearsal has no use for these, and they would double its memory.
        cx.new_routes.clear();
        cx.effects.clear();
        // If the catalog changes meanwhile, its revision says so.
        if total > limits::WORK_PER_ENTRY {
            cx.rows.catch_up();
            may_go_on()?;
        }
    }
    if total <= limits::WORK_PER_ENTRY {
        let entries = all.iter().map(|(encoded, _)| decode(encoded)).collect::<io::Result<_>>()?;
        return Ok(Action::Import { origin, entries });
    }
    let result = importer.finish(&cx.rows, &caller.tenant)?;
    cx.rows.discard();
    let parts = if result.migrated { cut(all)? } else { Vec::new() };
    let answer = encode(&result)?.into();
    let summary = Imported { items: Vec::new(), conflicts: Vec::new(), ..result };
    Ok(Action::StageImport(Box::new(StagedImport { revision, origin, summary, answer, parts })))
}

/// Puts the entries that change something into parts of about one entry's work.
fn cut(entries: Vec<(Bytes, Option<usize>)>) -> io::Result<Vec<Bytes>> {
    let mut changing = entries.into_iter().filter_map(|(encoded, work)| Some((encoded, work?))).peekable();
    let mut parts = Vec::new();
    while changing.peek().is_some() {
        let (mut part, mut total) = (Vec::new(), 0);
        while let Some((encoded, work)) = changing.next_if(|_| total < limits::WORK_PER_ENTRY) {
            part.push(encoded);
            total += work;
        }
        parts.push(encode(&part)?.into());
    }
    Ok(parts)
}

pub(crate) fn stage_import(cx: &mut Context, caller: &Caller, import: StagedImport) -> Result<Reply, Fault> {
    let StagedImport { revision, origin, summary, answer, parts } = import;
    if Catalog::to_change(&cx.rows, &caller.tenant)?.revision != revision {
        return Err(for_now("this tenant's agents or workflows changed while the import was being checked"));
    }
    record_import(cx, caller, &origin, &summary)?;
    let import = (!parts.is_empty()).then(|| Underway { caller: caller.clone(), parts: 0..parts.len() as u64 });
    cx.rows.write(tables::catalog(&caller.tenant), &Catalog { revision: revision + 1, import })?;
    for (number, part) in (0..).zip(parts) {
        cx.rows.put(tables::import_parts(&caller.tenant).number(number), &part[..]);
    }
    cx.effects.push(crate::context::Effect::Import);
    Ok(Reply::Staged(answer))
}

/// Applies the next part of the tenant's import, if it has one under way.
pub(crate) fn import_next_part(cx: &mut Context, tenant: &Tenant) -> io::Result<()> {
    let mut catalog = Catalog::read(&cx.rows, tenant)?;
    let Some(Underway { caller, parts }) = &mut catalog.import else { return Ok(()) };
    let row = tables::import_parts(tenant).number(parts.next().unwrap_or_default());
    let mut importer = Importer::after_rehearsal();
    for encoded in cx.rows.read::<Vec<Bytes>>(&row)?.unwrap_or_default() {
        importer.import(cx, caller, decode(&encoded)?)?;
    }
    for conflict in importer.finish(&cx.rows, tenant)?.conflicts {
        tracing::error!(
            "an import of {tenant} left out {:?}, which its rehearsal took: {}",
            conflict.r#ref,
            conflict.reason
        );
    }
    cx.rows.delete(row);
    catalog.import.take_if(|import| import.parts.is_empty());
    cx.rows.write(tables::catalog(tenant), &catalog)
}
