//! The state in the form that `pinion apply` reads. Applying it changes nothing.

use pinion_schemas::{
    AgentId,
    deployment::Percent,
    estate::{Desired, DesiredAgent, DesiredChannel},
    governance::Policy,
};
use serde_json::Value;

use crate::{
    Fault, View,
    deployment::Agent,
    rollout::Rollout,
    store::{Key, Rows},
};

fn unless_empty(policy: Policy) -> Option<Policy> {
    Some(policy).filter(|policy| *policy != Policy::default())
}

impl View<'_> {
    pub fn desired(&self, only: Option<&AgentId>) -> Result<Desired, Fault> {
        let mut all = Desired::default();
        if let Some(id) = only {
            all.agents.push(self.desired_agent(self.agent(id)?)?);
            return Ok(all);
        }
        all.policy = unless_empty(self.policy(None, false)?);
        all.agents = self.all_agents()?.into_iter().map(|agent| self.desired_agent(agent)).collect::<Result<_, _>>()?;
        for summary in self.workflows()? {
            if let Value::Object(definition) = self.definition(&summary.workflow_id)? {
                all.workflows.push(definition);
            }
        }
        all.eval_suites = self.suites()?.iter().map(|suite| self.suite(suite)).collect::<Result<_, _>>()?;
        all.schedules = self.schedules()?.into_iter().map(|status| status.schedule).collect();
        Ok(all)
    }

    fn desired_agent(&self, agent: Agent) -> Result<DesiredAgent, Fault> {
        let mut id = agent.key.id();
        if self.find_agent(&id).is_none_or(|routes| routes.agent != agent.key) {
            id.owner = Some(agent.key.owner.clone());
        }
        let versions = agent
            .versions
            .keys()
            .filter_map(|version| self.rows.read(&Key::published(&agent.key, version)).transpose());
        let mut desired = DesiredAgent {
            id,
            versions: versions.collect::<Result<_, _>>()?,
            channels: Default::default(),
            policy: None,
        };
        for (name, lane) in &agent.channels {
            let rollout = agent
                .rollout_on(name)
                .map(|serial| Rollout::read(&self.rows, &agent.key, serial))
                .transpose()?
                .map(|rollout| rollout.plan);
            let is_parked =
                |version| agent.is_active(version) && agent.standing(version).is_ok_and(|standing| standing.gives_way);
            let canary = lane
                .canary
                .as_ref()
                .filter(|canary| rollout.is_none() && !(canary.percent == Percent::NONE && is_parked(&canary.version)));
            let channel = DesiredChannel { primary: lane.primary.clone(), canary: canary.cloned(), rollout };
            desired.channels.extend((channel != DesiredChannel::default()).then(|| (name.clone(), channel)));
        }
        Ok(DesiredAgent { policy: unless_empty(agent.policy), ..desired })
    }
}
