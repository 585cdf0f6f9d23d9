//! A proxied run's shadow copy and grading. They go on beside the run, and its caller waits for neither.

use std::time::Duration;

use bytes::Bytes;
use pinion_actors::{Asides, Held, Served, Trouble, off_the_workers_if_large};
use pinion_schemas::{RunId, run::Failure};
use tokio::sync::oneshot;

use super::{
    attempt::{Reply, attempt},
    inbound::Inbound,
    payload::Payload,
    run::{Heard, Listener},
    target::Target,
};
use crate::{body::BufferedBody, protocols::transcript};

const STREAMS_THROUGH: &str = "its body streams through, and is not held";

/// All that is held for one run's asides.
struct Beside {
    call: Inbound,
    body: Bytes,
    own: oneshot::Receiver<Heard>,
    copy: Result<(Target, oneshot::Receiver<Heard>, Held), String>,
    _room: Held,
}

pub(super) fn begin(call: &Inbound, payload: &Payload, target: &mut Target) {
    let Some((asides, run)) = target.asides.take().zip(target.run.as_ref().map(|run| run.id())) else { return };
    let (app, tenant) = (call.app.clone(), call.caller.tenant.clone());
    let beside = Beside::new(call, payload, target, &asides);
    tokio::spawn(async move {
        match beside {
            Ok(beside) => beside.carry_out(run, &asides).await,
            Err(why) => app.node.proxy().conclude(&tenant, run, &asides, [Err(why.clone()), Err(why)]).await,
        }
    });
}

fn listen(call: &Inbound, target: &mut Target, asides: &Asides) -> Result<oneshot::Receiver<Heard>, String> {
    let room = asides.grader.as_ref().map(|_| call.app.node.proxy().room_for_asides(&target.agent, 0)).transpose()?;
    let (tell, heard) = oneshot::channel();
    if let Some(run) = &mut target.run {
        run.listener = Some(Box::new(Listener { tell, room, answer: None }));
    }
    Ok(heard)
}

impl Beside {
    fn new(call: &Inbound, payload: &Payload, target: &mut Target, asides: &Asides) -> Result<Self, String> {
        let Payload::Whole(body) = payload else { return Err(STREAMS_THROUGH.to_owned()) };
        let (app, body) = (&call.app, body.bytes.clone());
        let room = app.node.proxy().room_for_asides(&target.agent, 2 * body.len())?;
        let mut copy = Err(String::new());
        if let Some(canary) = &asides.copy_to {
            if call.api.session.is_some() {
                return Err("it names state that the primary holds".to_owned());
            }
            // Copies stop well before callers would be refused.
            let has_spare = app.requests.check(call.holder, app.config.connections() / 4);
            let place =
                has_spare.and_then(|()| app.requests.try_take(call.holder, 1)).map_err(|_| "the node was busy")?;
            let mut to = target.copy_to(canary.clone());
            copy = listen(call, &mut to, asides).map(|heard| (to, heard, place));
        }
        Ok(Self { call: call.clone(), body, own: listen(call, target, asides)?, copy, _room: room })
    }

    async fn carry_out(self, run: RunId, asides: &Asides) {
        let Self { call, body, own, copy, _room } = self;
        let copied = async {
            let (target, heard, _place) = copy?;
            let sent = async {
                if let Reply::Answered(mut relay) =
                    attempt(&call, &mut Payload::Whole(BufferedBody::of(body.clone())), target).await
                {
                    relay.drain().await;
                }
            };
            let is_late = tokio::time::timeout(Duration::from_millis(asides.deadline_ms), sent).await.is_err();
            let mut heard: Heard = heard.await.map_err(|_| "the node stopped")?;
            if is_late {
                (heard.trouble, heard.tried.failure) =
                    (None, Some(Failure::new("run_timeout", "it did not answer by the plan's deadline")));
            }
            Ok::<_, String>(heard)
        };
        let (own, copied) = tokio::join!(own, copied);
        let mut rooms = Vec::new();
        let served = [own.map_err(|_| "the node stopped".to_owned()), copied].map(|heard| {
            let Heard { tried, trouble, answer } = heard?;
            // Nobody hangs up on a copy, so such a pair would favour the canary.
            if let Some(trouble @ (Trouble::HungUp | Trouble::NodeStopped)) =
                trouble.filter(|_| asides.copy_to.is_some())
            {
                return Err(trouble.failure().message);
            }
            let transcript = answer.filter(|_| tried.failure.is_none()).map(|answer| {
                rooms.push(answer.room);
                let bytes = body.len() + answer.bytes.len();
                off_the_workers_if_large(bytes, || {
                    transcript(call.api.protocol, body.clone(), answer.bytes.into(), answer.is_stream)
                })
            });
            Ok(Served { tried, transcript })
        });
        // The caller's place among the open requests is not kept for the grader.
        let (app, tenant) = (call.app.clone(), call.caller.tenant.clone());
        drop((call, body));
        app.node.proxy().conclude(&tenant, run, asides, served).await;
    }
}
