//! What a node does beside a run, for its rollout: a copy to the canary in a shadow step, and calls to the grader.
//!
//! None of it is durable or retried, and none of it waits for room. Only its result is logged, so no text outlives it.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use pinion_router::{Asides, Grading};
use pinion_schemas::{
    AgentKey, Channel, MetricName, RunId, Version,
    agent::VersionSpec,
    deployment::State,
    json::Json,
    limits,
    run::{Event, Failure},
};
use pinion_state::{
    holding,
    observed::{AsideResult, Pair, Tried, shortened},
    proxy::ProxyNote,
    run::{CallFailure, Provenance, Target, Task},
};
use serde_json::Value;
use tokio::sync::oneshot;

use super::destination::{called_agent, find_destination};
use crate::{
    blocking::{off_the_workers, off_the_workers_if_large},
    core::Core,
    notes::NoteQueues,
    outbound::{AgentCall, CallRole, Report, Transcript},
    shares::{Held, Holder},
};

const NO_ROOM: &str = "the node had too many copies and gradings under way";

/// How one version did with a run's input.
pub struct Served {
    pub tried: Tried,
    /// Absent if it failed or is not to be graded, or if there was no room to keep its text.
    pub transcript: Option<Transcript>,
}

pub(crate) fn take_room(core: &Core, agent: &AgentKey, bytes: usize) -> Result<Held, String> {
    let holder = Holder::member(&agent.tenant, agent);
    core.admission.asides.try_take(holder, bytes + limits::ASIDE_BYTES).map_err(|_| NO_ROOM.to_owned())
}

/// Grades the run and its copy if they are to be, and makes the note of it all.
pub(crate) async fn conclude(
    core: &Core,
    run: RunId,
    asides: &Asides,
    [own, copy]: [Result<Served, String>; 2],
) -> ProxyNote {
    let graded = async |Served { tried, transcript }| {
        let grade = match (asides.grader.as_ref().filter(|_| tried.failure.is_none()), transcript) {
            (Some(grader), Some(transcript)) => Some(grade(core, asides, grader, transcript).await),
            (Some(_), None) => Some(Err("there was no room to keep its text".to_owned())),
            (None, _) => None,
        };
        (tried, grade.transpose())
    };
    let mut result = AsideResult::default();
    match (asides.copy_to.clone(), own, copy) {
        (Some(copied_to), Ok(own), Ok(copy)) => {
            let [primary, canary] =
                <[_; 2]>::from(tokio::join!(graded(own), graded(copy))).map(|(mut tried, grade)| {
                    match grade {
                        Ok(grade) => grade.into_iter().for_each(|grade| tried.amounts.set(MetricName::GRADE, grade)),
                        Err(why) => result.ungraded = Some(why),
                    }
                    tried
                });
            result.grade = primary.amounts.get(&MetricName::GRADE, false).filter(|_| asides.grader.is_some());
            result.pair = Some(Box::new(Pair { primary, canary, copied_to }));
        }
        (Some(_), Err(why), _) | (Some(_), _, Err(why)) => result.uncopied = Some(why),
        (None, Ok(own), _) => match graded(own).await.1 {
            Ok(grade) => result.grade = grade,
            Err(why) => result.ungraded = Some(why),
        },
        (None, Err(why), _) => result.ungraded = Some(why),
    }
    ProxyNote::Aside { run, rollout: asides.rollout, result: Box::new(result) }
}

async fn grade(core: &Core, asides: &Asides, grader: &Grading, transcript: Transcript) -> Result<f64, String> {
    let Grading { agent, reference } = grader;
    let routes = core.replica.routes.find(&agent.tenant, &agent.owner, &agent.id());
    let choice = routes.ok_or_else(|| format!("there is no agent {reference}"))?.primary(&reference.selector);
    let choice = choice.map_err(|error| error.message)?;
    let input = Json::of([("input", transcript.input), ("output", transcript.output)]);
    // Under the rollout's id, since by the run's the grader could look its version up.
    let call = AsideCall {
        role: CallRole::Grader,
        run: asides.rollout,
        agent,
        version: choice.version,
        channel: choice.channel,
        input,
    };
    let (answer, ..) = call.make(core, asides.deadline_ms).await?;
    let answer =
        answer.map_err(|failure| format!("its call to {reference} failed: {}", shortened(&failure.message, 200)))?;
    let score = off_the_workers_if_large(answer.text_bytes(), || score_in(&answer));
    score
        .filter(|score| (0.0..=1.0).contains(score))
        .ok_or_else(|| format!("{reference} did not answer {{\"score\": 0 to 1}}"))
}

/// A model often puts words or a code fence around its JSON.
fn score_in(answer: &Json) -> Option<f64> {
    let number = |value: Value| value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    let Some(text) = answer.as_str() else {
        return number(answer.get("score").unwrap_or_else(|| answer.clone()).shallow());
    };
    let object = text.find('{').zip(text.rfind('}')).and_then(|(start, end)| text.get(start..=end));
    match object {
        Some(object) => number(Json::read_loosely(object.to_owned().into())?.get("score")?.shallow()),
        None => text.trim().parse().ok(),
    }
}

struct AsideCall<'a> {
    role: CallRole,
    run: RunId,
    agent: &'a AgentKey,
    version: Version,
    channel: Option<Channel>,
    input: Json,
}

type Answered = (Result<Json, Failure>, Provenance, Option<VersionSpec>);

impl AsideCall<'_> {
    /// One attempt, which is followed to its end if the agent makes a task of it. The error says why it was not made.
    async fn make(&self, core: &Core, deadline_ms: u64) -> Result<Answered, String> {
        let invocation_id = format!("aside-{:032x}", rand::random::<u128>());
        let (mut task, mut published) = (None, None);
        let answered = async {
            loop {
                let holder = Holder::member(&self.agent.tenant, "asides");
                let turn = core.admission.reads.turn(holder).await.map_err(|_| NO_ROOM.to_owned())?;
                let call = off_the_workers(|| self.prepare(core, &invocation_id, task.take()));
                drop(turn);
                let call = match call.map_err(|error| format!("the node could not read its store: {error}"))? {
                    Ok(call) => call,
                    Err(failure) => return Ok((Err(failure), Provenance::default())),
                };
                published = call.agent.as_ref().map(|agent| agent.published.clone());
                match core.outbound.call(call).await {
                    Report::Ended(result, told) => return Ok((result.map_err(|failed| failed.failure), told)),
                    Report::Progressed(Task { prompt: Some(_), .. }, _) => return Err("it asked a question".to_owned()),
                    Report::Progressed(changed, _) => task = Some(changed),
                }
            }
        };
        let late = |_| {
            Ok((Err(Failure::new("run_timeout", "it did not answer by the plan's deadline")), Provenance::default()))
        };
        let (result, told) =
            tokio::time::timeout(Duration::from_millis(deadline_ms), answered).await.unwrap_or_else(late)?;
        Ok((result, told, published))
    }

    fn prepare(&self, core: &Core, invocation_id: &str, task: Option<Task>) -> io::Result<Result<AgentCall, Failure>> {
        let (rows, tenant) = (core.replica.store.snapshot(), &self.agent.tenant);
        let (to, published) =
            match find_destination(&Target::Agent(self.agent.clone(), self.version.clone()), &rows, core, tenant)? {
                Ok((to, Some(published))) => (to, published),
                found => {
                    return Ok(Err(found
                        .err()
                        .unwrap_or_else(|| Failure::new("node_config_invalid", "it has no version"))));
                }
            };
        // A memory of its own, so that it leaves no trace in a user's.
        let mut agent = called_agent(core, &rows, self.agent.clone(), published, invocation_id)?;
        if let Err(failure) = holding::compose_prompts(&rows, self.agent, &mut agent.published, &self.input)? {
            return Ok(Err(failure));
        }
        (agent.channel, agent.published.input_schema, agent.published.output_schema) =
            (self.channel.clone(), None, None);
        agent.published.manifest.take_if(|_| to.service.is_some());
        Ok(Ok(AgentCall {
            tenant: tenant.clone(),
            run_id: self.run,
            role: self.role,
            invocation_id: invocation_id.to_owned(),
            event_id: Event::id_of(self.run, 0),
            hops: 0,
            to,
            agent: Some(agent),
            input: if task.is_some() { Json::NULL } else { self.input.clone() },
            sending: None,
            trace: None,
            since: crate::clock::now(),
            is_repeat: false,
            is_retry: false,
            task,
            reply: None,
        }))
    }
}

/// The asides of a call that Pinion makes for a run.
pub(super) struct CallAsides {
    pub asides: Asides,
    pub run: RunId,
    pub agent: AgentKey,
    pub channel: Option<Channel>,
    pub published: VersionSpec,
    pub input: Json,
}

/// What came of the run's own call. An error says why it is no side of a pair.
type Own = Result<(Tried, Option<Json>), String>;

/// Passes the result of the run's own call on to its asides.
pub(super) struct Beside(oneshot::Sender<Own>, Instant, bool);

impl Beside {
    pub fn tell(self, report: &Report) {
        let Self(own, began, is_copied) = self;
        let told = match report {
            Report::Ended(result, told) if is_copied || result.is_ok() => {
                let failure = result.as_ref().err().map(|CallFailure { failure, .. }| failure.clone());
                Ok((tried(began, told, failure), result.as_ref().ok().cloned()))
            }
            Report::Progressed(..) if is_copied => Err("the primary made a task of it".to_owned()),
            // A later attempt may yet have an answer to grade.
            _ => return,
        };
        let _ = own.send(told);
    }
}

fn tried(began: Instant, told: &Provenance, failure: Option<Failure>) -> Tried {
    Tried { duration_ms: began.elapsed().as_millis() as u64, amounts: told.amounts.clone(), failure }
}

impl CallAsides {
    /// Sends any copy now, so that an outage meets both versions alike.
    pub fn begin(self, core: &Arc<Core>, notes: &NoteQueues) -> Beside {
        let ((tell, own), core, notes) = (oneshot::channel(), Arc::clone(core), notes.clone());
        let beside = Beside(tell, Instant::now(), self.asides.copy_to.is_some());
        tokio::spawn(async move {
            let (asides, run, tenant) = (self.asides.clone(), self.run, self.agent.tenant.clone());
            let mut room = take_room(&core, &self.agent, 2 * self.input.size());
            let served = match &mut room {
                Ok(room) => self.serve(&core, own, room).await,
                Err(why) => Some([Err(why.clone()), Err(why.clone())]),
            };
            if let Some(served) = served {
                notes.add(&tenant, Some(conclude(&core, run, &asides, served).await), None);
            }
        });
        beside
    }

    /// `None` if there is nothing to say yet.
    async fn serve(
        self,
        core: &Core,
        own: oneshot::Receiver<Own>,
        room: &mut Held,
    ) -> Option<[Result<Served, String>; 2]> {
        let (own, copy) = tokio::join!(own, self.copy(core));
        let own = match own {
            Err(_) if self.asides.copy_to.is_none() => return None,
            own => own.unwrap_or_else(|_| Err("the run was cancelled".to_owned())),
        };
        let mut served = |(tried, output): (Tried, Option<Json>), published: &VersionSpec| {
            let output = output
                .filter(|output| self.asides.grader.is_some() && room.try_grow(room.amount() + output.size()).is_ok());
            let write = |output: Json| {
                let bytes = self.input.text_bytes() + output.text_bytes();
                off_the_workers_if_large(bytes, || core.outbound.transcript(published, self.input.clone(), output))
            };
            Served { tried, transcript: output.map(write) }
        };
        let copy = copy.map(|(copy, published)| served(copy, published.as_ref().unwrap_or(&self.published)));
        Some([own.map(|own| served(own, &self.published)), copy])
    }

    async fn copy(&self, core: &Core) -> Result<((Tried, Option<Json>), Option<VersionSpec>), String> {
        let Self { asides, run, agent, channel, published, input } = self;
        let routes = core.replica.routes.find(&agent.tenant, &agent.owner, &agent.id());
        let is_active =
            |version: &Version| routes.is_some_and(|routes| routes.states.get(version) == Some(&State::Active));
        let version = asides.copy_to.clone().filter(is_active).ok_or("the canary was withdrawn")?;
        if off_the_workers_if_large(input.text_bytes(), || core.outbound.names_state(published, input)) {
            return Err("it names state that the primary holds".to_owned());
        }
        let call = AsideCall {
            role: CallRole::Shadow,
            run: *run,
            agent,
            version,
            channel: channel.clone(),
            input: input.clone(),
        };
        let began = Instant::now();
        let (result, told, published) = call.make(core, asides.deadline_ms).await?;
        Ok(((tried(began, &told, result.as_ref().err().cloned()), result.ok()), published))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_score_is_found_however_a_model_wraps_it() {
        let wrapped = [
            "{\"score\": 0.5}",
            "```json\n{\"why\": \"ok\", \"score\": \"0.5\"}\n```",
            "So: {\"score\":0.5}.",
            " 0.5\n",
        ];
        for answer in wrapped.map(Value::from).into_iter().chain([json!({"score": 0.5}), json!(0.5)]) {
            assert_eq!(score_in(&answer.clone().into()), Some(0.5), "{answer}");
        }
        for answer in [json!("fine"), json!("} {"), json!({"grade": 1}), json!(null), json!("{\"score\": [1]}")] {
            assert_eq!(score_in(&answer.clone().into()), None, "{answer}");
        }
    }
}
