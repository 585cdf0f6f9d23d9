//! Hands each sampled run to the exporter when it ends. Its spans come from its log, so they are whole however
//! many restarts the run has seen.

use std::{io, sync::Arc};

use pinion_schemas::{RunId, Tenant, key::Caller};
use serde_json::json;
use tokio::sync::mpsc;

use super::{Stored, view::explained};
use crate::{EndedRun, Fault, View, node::Core};

/// Past this, runs go unexported: tracing never holds up work.
const WAITING_RUNS: usize = 4_096;
const PAGE_BYTES: usize = 1 << 20;

pub(crate) type Ended = (Tenant, RunId);

pub(crate) fn queue() -> (mpsc::Sender<Ended>, mpsc::Receiver<Ended>) {
    mpsc::channel(WAITING_RUNS)
}

pub(crate) async fn export(core: &Arc<Core>, mut queue: mpsc::Receiver<Ended>) -> io::Result<()> {
    loop {
        let (core, mut runs) = (Arc::clone(core), Vec::new());
        if queue.recv_many(&mut runs, 256).await == 0 {
            return Ok(());
        }
        let export = move || {
            for (tenant, id) in runs {
                let reader = Caller::system(&tenant, "pinion.tracing");
                if let Ok(Some(run)) =
                    View::new(&core.live, &reader).map_err(Fault::from).and_then(|view| view.ended(id))
                {
                    core.outbound.export_run(run);
                }
            }
        };
        tokio::task::spawn_blocking(export).await?;
    }
}

impl View<'_> {
    fn ended(&self, id: RunId) -> Result<Option<EndedRun>, Fault> {
        let Stored::Run(run) = self.stored(id)? else { return Ok(None) };
        let Some(trace) = run.trace.clone() else { return Ok(None) };
        let graph = run.plan.graph(self.live, &self.rows, self.tenant())?;
        let pins = graph.nodes.iter().filter_map(|node| {
            let pin = run.bindings.iter().find(|pin| Some(&pin.reference) == node.agent.as_ref())?;
            Some((node.id.clone(), explained(pin.agent_id(), &pin.choice, pin.revision, "key")))
        });
        let (mut events, mut next) = (Vec::new(), 0);
        while let page = self.events(id, next, PAGE_BYTES)?.events
            && let Some(last) = page.last()
        {
            next = last.sequence + 1;
            for mut event in
                page.into_iter().filter(|event| event.kind.starts_with("run.") || event.kind.starts_with("node."))
            {
                event.payload = json!({"typeId": event.payload["typeId"], "code": event.payload["error"]["code"]});
                events.push(event);
            }
        }
        let (tenant, workflow) = (self.tenant().clone(), run.plan.workflow_id().to_owned());
        Ok(Some(EndedRun {
            tenant,
            id,
            workflow,
            trace,
            pins: pins.collect(),
            events,
            own_from: run.era_at(u32::MAX).from,
        }))
    }
}
