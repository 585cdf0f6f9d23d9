//! Changes that can be previewed, and then made only if they still do what the preview said.

use std::marker::PhantomData;

use reqwest::Method;
use serde_json::{Value, json};

use crate::{
    Error,
    schemas::{
        AgentId, Channel, Version,
        deployment::{Record, TransitionRequest},
        governance::{Remarks, Review},
        rollout::{Plan, Rollout, Steer, Verb},
    },
    transport::Request,
};

/// A change to an agent, which answers with a `T` once it is made.
#[derive(Debug, Clone)]
pub struct Change<T> {
    /// Below `/host/pinion`.
    path: String,
    /// Absent for a deletion.
    body: Option<Value>,
    answer: PhantomData<fn() -> T>,
}

impl<T> Change<T> {
    fn of(agent: &AgentId, path: &str, body: Option<Value>) -> Self {
        Self { path: format!("/agents/{agent}{path}"), body, answer: PhantomData }
    }

    pub(crate) fn request(&self, under: &str) -> Result<Request, Error> {
        let path = format!("/host/pinion{under}{}", self.path);
        match &self.body {
            Some(body) => Request::new(Method::POST, path).with(body),
            None => Ok(Request::new(Method::DELETE, path)),
        }
    }
}

impl Change<Record> {
    /// See [`crate::Client::transition`].
    pub fn transition(agent: &AgentId, request: &TransitionRequest) -> Self {
        Self::of(agent, "/transitions", Some(json!(request)))
    }

    pub fn review(agent: &AgentId, version: &Version, review: Review, remarks: &Remarks) -> Self {
        Self::of(agent, &format!("/versions/{version}/{review}"), Some(json!(remarks)))
    }
}

impl Change<Rollout> {
    pub fn start_rollout(agent: &AgentId, plan: &Plan) -> Self {
        Self::of(agent, "/rollouts", Some(json!(plan)))
    }

    /// Acts on the rollout that is under way.
    pub fn steer_rollout(agent: &AgentId, verb: Verb, steer: &Steer) -> Self {
        Self::of(agent, &format!("/rollouts/current/{verb}"), Some(json!(steer)))
    }
}

impl Change<()> {
    pub fn delete_agent(agent: &AgentId) -> Self {
        Self::of(agent, "", None)
    }

    pub fn delete_channel(agent: &AgentId, channel: &Channel) -> Self {
        Self::of(agent, &format!("/channels/{channel}"), None)
    }
}
