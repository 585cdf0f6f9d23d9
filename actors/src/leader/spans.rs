//! Hands each sampled run to the trace exporter when it ends. Spans are built from the run's stored events, so they are
//! complete even if nodes restarted during the run.

use std::{io, sync::Arc};

use pinion_schemas::{RunId, Tenant, key::Caller, run::Event};
use pinion_state::{
    context::{Fault, View},
    run,
    run::{RunEvent, Stored},
};
use serde_json::json;
use tokio::sync::{Mutex, mpsc};

use crate::{core::Core, outbound::EndedRun, supervision::crash_point};

/// When this many runs are queued, further ones are not exported: tracing never holds up work.
const WAITING_RUNS: usize = 4_096;

pub(crate) type TracedRun = (Tenant, RunId);

/// The receiving end, with the runs that were taken from it and are not yet exported. It outlives a failed export.
pub(super) type Waiting = Arc<Mutex<(mpsc::Receiver<TracedRun>, Vec<TracedRun>)>>;

pub(super) fn span_queue() -> (mpsc::Sender<TracedRun>, Waiting) {
    let (sender, receiver) = mpsc::channel(WAITING_RUNS);
    (sender, Arc::new(Mutex::new((receiver, Vec::new()))))
}

pub(super) async fn export_spans(core: &Arc<Core>, waiting: &Waiting) -> io::Result<()> {
    loop {
        let (core, mut waiting) = (Arc::clone(core), Arc::clone(waiting).lock_owned().await);
        let (queue, taken) = &mut *waiting;
        if taken.is_empty() && queue.recv_many(taken, 256).await == 0 {
            return Ok(());
        }
        crash_point("spans");
        let export = move || {
            while let Some((tenant, id)) = waiting.1.pop() {
                let reader = Caller::system(&tenant, "pinion.tracing");
                if let Ok(Some(run)) = core.view(&reader).map_err(Fault::from).and_then(|view| ended_run(&view, id)) {
                    core.outbound.export_run(run);
                }
            }
        };
        tokio::task::spawn_blocking(export).await?;
    }
}

fn ended_run(view: &View, id: RunId) -> Result<Option<EndedRun>, Fault> {
    let Stored::Run(run) = run::read_stored(view, id)? else { return Ok(None) };
    let Some(trace) = run.trace.clone() else { return Ok(None) };
    let graph = run.plan.graph(view.replica, &view.rows, view.tenant())?;
    let pins = graph.nodes.iter().filter_map(|node| {
        let pin = run.bindings.iter().find(|pin| Some(&pin.reference) == node.agent.as_ref())?;
        Some((node.id.clone(), run::explained(pin.agent_id(), &pin.choice, pin.revision, "key")))
    });
    let mut events = Vec::new();
    for event in run::each_event(view, id) {
        let RunEvent { envelope, payload } = event?;
        if envelope.kind.starts_with("run.") || envelope.kind.starts_with("node.") {
            let (type_id, code) = (payload.field("typeId").shallow(), payload.field("error").field("code").shallow());
            events.push(Event { payload: json!({"typeId": type_id, "code": code}), ..envelope });
        }
    }
    let (tenant, workflow) = (view.tenant().clone(), run.plan.workflow_id().to_owned());
    Ok(Some(EndedRun {
        tenant,
        id,
        started_at: view.replica.wall_time(id.started_at().0),
        workflow,
        trace,
        pins: pins.collect(),
        events,
        own_from: run.era_at(u32::MAX).from,
    }))
}
