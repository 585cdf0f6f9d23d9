//! The calls that release an agent: publishing, transitions, rollouts, incidents, policies, reviews and evals.

use serde::de::DeserializeOwned;
use serde_json::Map;

use crate::{
    Change, Client, Error,
    schemas::{
        AgentId, Channel, RunId, Version,
        agent::{Address, AgentDetail, AgentList, AgentStatus, Publish, VersionSpec},
        deployment::{Record, TransitionRequest},
        eval::{StartEval, Suite, SuiteList, SuiteRef, Summary},
        governance::{
            ApprovalList, ForkAgent, ForkedAgent, GateResult, Lifecycle, Override, Policy, Remarks, Report, Review,
            Sharing,
        },
        incident::{Incident, IncidentList, OpenIncident},
        preview::Preview,
        rollout::{Plan, Rollout, RolloutDetail, RolloutList, Steer, Traffic, Verb},
        run::Created,
    },
};

/// Previews.
impl Client {
    /// Says what the change would do now, and changes nothing. It is refused as the change would be.
    pub async fn preview<T>(&self, change: &Change<T>) -> Result<Preview, Error> {
        self.transport.call(change.request("/preview")?).await
    }

    /// With a preview's `revision`, the change is refused unless it does what that preview said.
    pub async fn make<T: DeserializeOwned>(&self, change: &Change<T>, revision: Option<&str>) -> Result<T, Error> {
        let mut request = change.request("")?;
        request.headers.extend(revision.map(|revision| ("pinion-expected-revision", revision.to_owned())));
        self.transport.call(request).await
    }
}

/// Agents and their deployments.
impl Client {
    /// Publishes a version as a draft. The same content again changes nothing.
    pub async fn publish(&self, agent: &AgentId, version: &Publish) -> Result<Record, Error> {
        self.publish_spec(agent, &version.clone().into()).await
    }

    /// As [`Self::publish`], for a version with later fields, such as those of the proxy.
    pub async fn publish_spec(&self, agent: &AgentId, version: &VersionSpec) -> Result<Record, Error> {
        self.post(format!("/host/pinion/agents/{agent}/versions"), version).await
    }

    /// A version as it was published, with its `config`.
    pub async fn version(&self, agent: &AgentId, version: &Version) -> Result<VersionSpec, Error> {
        self.get(format!("/host/pinion/agents/{agent}/versions/{version}")).await
    }

    /// As [`Self::version`], at the address that it has moved to.
    pub async fn version_now(&self, agent: &AgentId, version: &Version) -> Result<VersionSpec, Error> {
        self.get(format!("/host/pinion/agents/{agent}/versions/{version}?current=true")).await
    }

    /// Has the version called at another URL from now on.
    pub async fn move_version(&self, agent: &AgentId, version: &Version, url: &str) -> Result<Address, Error> {
        self.put(format!("/host/pinion/agents/{agent}/versions/{version}/address"), &serde_json::json!({"url": url}))
            .await
    }

    pub async fn delete_agent(&self, agent: &AgentId) -> Result<(), Error> {
        self.make(&Change::delete_agent(agent), None).await
    }

    pub async fn delete_channel(&self, agent: &AgentId, channel: &Channel) -> Result<(), Error> {
        self.make(&Change::delete_channel(agent, channel), None).await
    }

    /// Makes a transition, and atomically any that must come before it: a promotion passes through the states before
    /// its `to_state`, and a paused version can be rolled back directly.
    pub async fn transition(&self, agent: &AgentId, request: &TransitionRequest) -> Result<Record, Error> {
        self.make(&Change::transition(agent, request), None).await
    }

    pub async fn agent(&self, agent: &AgentId) -> Result<AgentStatus, Error> {
        self.get(format!("/host/pinion/agents/{agent}")).await
    }

    /// As [`Self::agent`], with its sessions.
    pub async fn agent_detail(&self, agent: &AgentId) -> Result<AgentDetail, Error> {
        self.get(format!("/host/pinion/agents/{agent}")).await
    }

    pub async fn agents(&self) -> Result<Vec<AgentStatus>, Error> {
        self.get("/host/pinion/agents".to_owned()).await.map(|list: AgentList| list.agents)
    }
}

/// Guarded rollouts and incidents.
impl Client {
    pub async fn start_rollout(&self, agent: &AgentId, plan: &Plan) -> Result<Rollout, Error> {
        self.make(&Change::start_rollout(agent, plan), None).await
    }

    /// The agent's latest rollout, or the latest on one of its channels.
    pub async fn current_rollout(&self, agent: &AgentId, channel: Option<&Channel>) -> Result<Rollout, Error> {
        self.get(format!(
            "/host/pinion/agents/{agent}/rollouts/current?channel={}",
            channel.map_or("", Channel::as_str)
        ))
        .await
    }

    pub async fn rollout(&self, agent: &AgentId, id: RunId) -> Result<Rollout, Error> {
        self.get(format!("/host/pinion/agents/{agent}/rollouts/{id}")).await
    }

    /// As [`Self::rollout`], with its amounts, its runs, and what it waits for.
    pub async fn rollout_detail(&self, agent: &AgentId, id: RunId) -> Result<RolloutDetail, Error> {
        self.get(format!("/host/pinion/agents/{agent}/rollouts/{id}")).await
    }

    /// The newest runs of the channel's primary, from which to tell how a rollout would go.
    pub async fn traffic(&self, agent: &AgentId, channel: &Channel) -> Result<Traffic, Error> {
        self.get(format!("/host/pinion/agents/{agent}/traffic?channel={channel}")).await
    }

    pub async fn rollouts(&self, agent: &AgentId) -> Result<RolloutList, Error> {
        self.get(format!("/host/pinion/agents/{agent}/rollouts")).await
    }

    /// Acts on the rollout that is under way.
    pub async fn steer_rollout(&self, agent: &AgentId, verb: Verb, steer: &Steer) -> Result<Rollout, Error> {
        self.make(&Change::steer_rollout(agent, verb, steer), None).await
    }

    pub async fn open_incident(&self, agent: &AgentId, incident: &OpenIncident) -> Result<Incident, Error> {
        self.post(format!("/host/pinion/agents/{agent}/incidents"), incident).await
    }

    pub async fn resolve_incident(&self, id: RunId) -> Result<Incident, Error> {
        self.post(format!("/host/pinion/incidents/{id}/resolve"), &Map::new()).await
    }

    pub async fn incidents(&self, agent: Option<&AgentId>, only_open: bool) -> Result<IncidentList, Error> {
        self.get(format!(
            "/host/pinion/incidents?open={only_open}&agentId={}",
            agent.map(ToString::to_string).unwrap_or_default()
        ))
        .await
    }
}

/// Policies, reviews and ownership.
impl Client {
    /// The agent's policy, or the tenant's if no agent is given. With `effective`, the rules of the tenant and of the
    /// agent's risk tier are merged in.
    pub async fn policy(&self, agent: Option<&AgentId>, effective: bool) -> Result<Policy, Error> {
        self.get(format!("{}?effective={effective}", policy_path(agent))).await
    }

    pub async fn put_policy(&self, agent: Option<&AgentId>, policy: &Policy) -> Result<Policy, Error> {
        self.put(policy_path(agent), policy).await
    }

    pub async fn review(
        &self,
        agent: &AgentId,
        version: &Version,
        review: Review,
        remarks: &Remarks,
    ) -> Result<Record, Error> {
        self.make(&Change::review(agent, version, review, remarks), None).await
    }

    pub async fn approvals(&self) -> Result<ApprovalList, Error> {
        self.get("/host/pinion/approvals".to_owned()).await
    }

    pub async fn lifecycle(&self, agent: &AgentId, version: &Version) -> Result<Lifecycle, Error> {
        self.get(version_path(agent, version, "lifecycle")).await
    }

    /// Runs the gates that Pinion checks itself on this version.
    pub async fn verify(&self, agent: &AgentId, version: &Version) -> Result<Lifecycle, Error> {
        self.post(version_path(agent, version, "verify"), &Map::new()).await
    }

    pub async fn post_evidence(
        &self,
        agent: &AgentId,
        version: &Version,
        result: &GateResult,
    ) -> Result<Lifecycle, Error> {
        self.post(version_path(agent, version, "evidence"), result).await
    }

    /// Sets the policy aside for one version. `None` ends the override.
    pub async fn set_override(
        &self,
        agent: &AgentId,
        version: &Version,
        waiver: Option<&Override>,
    ) -> Result<Lifecycle, Error> {
        let path = version_path(agent, version, "override");
        match waiver {
            Some(waiver) => self.put(path, waiver).await,
            None => self.delete(path).await,
        }
    }

    pub async fn fork_agent(&self, agent: &AgentId, fork: &ForkAgent) -> Result<ForkedAgent, Error> {
        self.post(format!("/host/pinion/agents/{agent}/fork"), fork).await
    }

    pub async fn share(&self, agent: &AgentId, sharing: &Sharing) -> Result<Sharing, Error> {
        self.put(format!("/host/pinion/agents/{agent}/sharing"), sharing).await
    }

    pub async fn lifecycle_report(&self) -> Result<Report, Error> {
        self.get("/host/pinion/report".to_owned()).await
    }
}

/// Evals.
impl Client {
    pub async fn put_suite(&self, suite: &Suite) -> Result<Suite, Error> {
        suite.validate()?;
        self.put(format!("/host/pinion/eval-suites/{}", suite.suite_id), suite).await
    }

    pub async fn suite(&self, suite: &SuiteRef) -> Result<Suite, Error> {
        self.get(format!("/host/pinion/eval-suites/{suite}")).await
    }

    pub async fn suites(&self) -> Result<SuiteList, Error> {
        self.get("/host/pinion/eval-suites".to_owned()).await
    }

    pub async fn start_eval(&self, agent: &AgentId, version: &Version, eval: &StartEval) -> Result<Created, Error> {
        self.post(version_path(agent, version, "evals"), eval).await
    }

    pub async fn eval_summary(&self, run: RunId) -> Result<Summary, Error> {
        self.get(format!("/v1/runs/{run}/eval-summary")).await
    }
}

fn version_path(agent: &AgentId, version: &Version, rest: impl std::fmt::Display) -> String {
    format!("/host/pinion/agents/{agent}/versions/{version}/{rest}")
}

fn policy_path(agent: Option<&AgentId>) -> String {
    agent.map_or("/host/pinion/policy".to_owned(), |agent| format!("/host/pinion/agents/{agent}/policy"))
}
