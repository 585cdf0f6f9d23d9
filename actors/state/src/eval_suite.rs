//! Stored eval suites. They are kept apart from `eval`, which uses `run`, because `run` needs a suite to build an
//! eval's graph.

use std::io;

use pinion_schemas::{
    Code, Error, Principal, Tenant, Version,
    eval::{Eval, Setup, Suite, SuiteRef},
    json,
    key::{Caller, Scope},
    workflow::Graph,
};
use pinion_store::{Rows, Transaction, decode, encode};
use serde::{Deserialize, Serialize};

use crate::{
    access,
    context::{Fault, Reply, View},
    rows::tables,
};

/// A suite's owner and versions. There is one such row for each suite id; each version's content has its own.
#[derive(Serialize, Deserialize)]
pub(crate) struct SuiteVersions {
    pub id: String,
    pub owner: Principal,
    pub versions: std::collections::BTreeSet<Version>,
}

pub(crate) fn read_suite(rows: &Rows, tenant: &Tenant, wanted: &SuiteRef) -> io::Result<Option<Suite>> {
    let newest = || {
        io::Result::Ok(
            rows.read::<SuiteVersions>(&tables::suites(tenant).name(&wanted.id))?
                .and_then(|mut stored_versions| stored_versions.versions.pop_last()),
        )
    };
    let Some(version) = wanted.version.clone().map_or_else(newest, |version| Ok(Some(version)))? else {
        return Ok(None);
    };
    rows.read(&tables::suite(tenant, &wanted.id, &version))
}

/// The graph that an eval runs, and its suite's encoded size in bytes.
pub(crate) fn graph_of(rows: &Rows, tenant: &Tenant, setup: &Setup) -> io::Result<(Graph, usize)> {
    let suite =
        read_suite(rows, tenant, &setup.suite)?.ok_or_else(|| io::Error::other("an eval's suite is missing"))?;
    let stored_bytes = encode(&suite)?.len();
    let in_memory = suite.tasks.iter().map(|task| json::size_in_memory(&task.input)).sum::<usize>() + 4 * stored_bytes;
    Ok((Graph { stored_bytes, ..Graph::of_eval(Eval::new(setup.clone(), suite)) }, in_memory))
}

pub(crate) fn unknown_suite(wanted: &SuiteRef) -> Error {
    Error::not_found(format!("there is no eval suite {wanted}; store it: pinion eval put FILE"))
}

pub(crate) fn put_suite(rows: &mut Transaction, caller: &Caller, suite: &Suite) -> Result<Reply, Fault> {
    let (row, document) = (
        tables::suites(&caller.tenant).name(&suite.suite_id),
        tables::suite(&caller.tenant, &suite.suite_id, &suite.version),
    );
    let owner = access::new_owner(caller);
    let mut stored_versions =
        rows.read(&row)?.unwrap_or(SuiteVersions { id: suite.suite_id.clone(), owner, versions: Default::default() });
    caller.require_for(Scope::Publish, &stored_versions.owner)?;
    if rows.read::<Suite>(&document)?.is_some_and(|stored| stored != *suite) {
        let message =
            format!("{} is already stored with other content, and never changes; use a new version", suite.reference());
        return Err(Error::new(Code::VersionConflict, message).with("field", "version").into());
    }
    let created = stored_versions.versions.insert(suite.version.clone());
    rows.write(row, &stored_versions)?;
    rows.write(document, suite)?;
    Ok(Reply::Stored { created })
}

pub fn get_suite(view: &View, wanted: &SuiteRef) -> Result<Suite, Fault> {
    Ok(read_suite(&view.rows, view.tenant(), wanted)?.ok_or_else(|| unknown_suite(wanted))?)
}

pub fn suites(view: &View) -> Result<Vec<SuiteRef>, Fault> {
    let mut all = Vec::new();
    for row in view.rows.under(&tables::suites(view.tenant())) {
        let SuiteVersions { id, versions, .. } = decode(&row?.1)?;
        all.extend(versions.into_iter().map(|version| SuiteRef { id: id.clone(), version: Some(version) }));
    }
    Ok(all)
}
