//! Totals over the runs of one log entry: changes to the index by version, and to each rollout's census.
//!
//! They are gathered over the entry and written once, so that a batch of pins costs a few rows and not one each.

use std::{io, sync::Arc};

use pinion_router::Routes;
use pinion_schemas::{AgentKey, Error, Tenant, rollout::Sides};

use super::census::{Endings, Starts};
use crate::{
    context::{Context, Fault, Reply},
    replica::{IndexChanges, UnwrittenPins},
    rows::tables,
};

#[derive(Default)]
pub(crate) struct RunCounts {
    /// The steps that runs have taken in this entry, and their work apart from what they wrote.
    pub engine_steps: u32,
    pub work: usize,
    pub index: IndexChanges,
    censuses: Vec<Census>,
    /// The runs of a batch are mostly of one agent.
    last_routes: Option<Arc<Routes>>,
}

struct Census {
    tenant: Tenant,
    rollout: u64,
    starts: Starts,
    /// It is read only if a run fails.
    endings: Option<Sides<Endings>>,
}

impl RunCounts {
    /// As [`Context::atomically`], for work that may start or end runs.
    pub fn atomically(
        &mut self,
        cx: &mut Context,
        work: impl FnOnce(&mut Context, &mut Self) -> Result<Reply, Fault>,
    ) -> io::Result<Result<Reply, Error>> {
        let result = cx.atomically(|cx| work(cx, self))?;
        if result.is_err() {
            *self = Self::default();
        }
        Ok(result)
    }

    fn census(&mut self, cx: &Context, tenant: &Tenant, rollout: u64) -> io::Result<&mut Census> {
        let all = &mut self.censuses;
        let index = all.iter().position(|census| census.rollout == rollout).unwrap_or(all.len());
        if index == all.len() {
            let starts = cx.rows.read(&tables::starts(tenant, rollout))?.unwrap_or_default();
            all.push(Census { tenant: tenant.clone(), rollout, starts, endings: None });
        }
        Ok(&mut all[index])
    }

    pub(super) fn starts(&mut self, cx: &Context, tenant: &Tenant, rollout: u64) -> io::Result<&mut Starts> {
        Ok(&mut self.census(cx, tenant, rollout)?.starts)
    }

    pub(super) fn endings(&mut self, cx: &Context, tenant: &Tenant, rollout: u64) -> io::Result<&mut Sides<Endings>> {
        let endings = &mut self.census(cx, tenant, rollout)?.endings;
        if endings.is_none() {
            *endings = cx.rows.read(&tables::endings(tenant, rollout))?;
        }
        Ok(endings.get_or_insert_default())
    }

    pub(super) fn routes_of(&mut self, cx: &Context, agent: &AgentKey) -> Option<&Routes> {
        if self.last_routes.as_ref().is_none_or(|routes| routes.agent != *agent) {
            self.last_routes = cx.replica.routes.find(&agent.tenant, &agent.owner, &agent.id());
        }
        self.last_routes.as_deref().filter(|routes| routes.agent == *agent)
    }

    pub fn write(self, cx: &mut Context, index: &mut UnwrittenPins) -> io::Result<()> {
        index.update(self.index, &mut cx.rows, &mut cx.meta)?;
        for Census { tenant, rollout, starts, endings } in self.censuses {
            cx.rows.write(tables::starts(&tenant, rollout), &starts)?;
            endings.iter().try_for_each(|endings| cx.rows.write(tables::endings(&tenant, rollout), endings))?;
        }
        Ok(())
    }
}
