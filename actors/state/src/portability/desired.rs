//! The current state as a file for `pinion apply`. Applying that file would change nothing.

use pinion_schemas::{
    AgentId,
    deployment::Percent,
    governance::Policy,
    portability::{DesiredAgentSpec, DesiredChannel, DesiredSpec},
};
use serde_json::Value;

use crate::{
    context::{Fault, View},
    deployment,
    deployment::Agent,
    eval_suite, governance,
    rollout::Rollout,
    schedule, workflow,
};

fn unless_empty(policy: Policy) -> Option<Policy> {
    Some(policy).filter(|policy| *policy != Policy::default())
}

pub fn desired_state(view: &View, only: Option<&AgentId>) -> Result<DesiredSpec, Fault> {
    let mut all = DesiredSpec::default();
    if let Some(id) = only {
        all.agents.push(desired_agent(view, deployment::read_agent(view, id)?)?);
        return Ok(all);
    }
    all.policy = unless_empty(governance::read_policy(view, None, false)?);
    all.agents =
        deployment::all_agents(view)?.into_iter().map(|agent| desired_agent(view, agent)).collect::<Result<_, _>>()?;
    for summary in workflow::workflows(view)? {
        if let Value::Object(definition) = workflow::read_definition(view, &summary.workflow_id)? {
            all.workflows.push(definition);
        }
    }
    all.eval_suites =
        eval_suite::suites(view)?.iter().map(|suite| eval_suite::get_suite(view, suite)).collect::<Result<_, _>>()?;
    all.schedules = schedule::schedules(view)?.into_iter().map(|status| status.schedule).collect();
    Ok(all)
}

fn desired_agent(view: &View, agent: Agent) -> Result<DesiredAgentSpec, Fault> {
    let mut id = agent.key.id();
    if deployment::find_routes(view, &id).is_none_or(|routes| routes.agent != agent.key) {
        id.owner = Some(agent.key.owner.clone());
    }
    let versions =
        agent.versions.keys().filter_map(|version| deployment::published(&view.rows, &agent.key, version).transpose());
    let mut desired = DesiredAgentSpec {
        id,
        versions: versions.collect::<Result<_, _>>()?,
        channels: Default::default(),
        policy: None,
    };
    for (name, slots) in &agent.channels {
        let rollout = agent
            .rollout_on(name)
            .map(|serial| Rollout::read(&view.rows, &agent.key, serial))
            .transpose()?
            .map(|rollout| rollout.plan);
        let is_parked =
            |version| agent.is_active(version) && agent.standing(version).is_ok_and(|standing| standing.gives_way);
        let canary = slots
            .canary
            .as_ref()
            .filter(|canary| rollout.is_none() && !(canary.percent == Percent::NONE && is_parked(&canary.version)));
        let channel = DesiredChannel { primary: slots.primary.clone(), canary: canary.cloned(), rollout };
        desired.channels.extend((channel != DesiredChannel::default()).then(|| (name.clone(), channel)));
    }
    Ok(DesiredAgentSpec { policy: unless_empty(agent.policy), ..desired })
}
