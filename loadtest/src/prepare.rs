//! What a load learns from the server before it sends anything.

use futures_util::future::try_join_all;
use pinion_client::{Client, Error};
use pinion_schemas::{
    Reference, Selector,
    agent::{AgentStatus, Protocol},
    deployment::State,
    pin::{PinRequest, PinSpec},
};

use crate::{Plan, Target, Via, feasible, observer::Observer, routing::Routing, serve::Endpoints};

/// A load that is ready to run.
pub struct Prepared<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) target: &'a Target,
    pub(crate) observer: Observer<'a>,
    pub(crate) endpoints: Endpoints,
    pub(crate) has_cohorts: Vec<bool>,
    /// Rollouts count its runs.
    pub(crate) is_judged: bool,
}

impl<'a> Prepared<'a> {
    pub async fn new(target: &'a Target, plan: &'a Plan) -> Result<Self, Error> {
        feasible::check_plan(plan)?;
        let client = target.client();
        let statuses = try_join_all(plan.agents.iter().map(|agent| client.agent(&agent.agent))).await?;
        feasible::check_versions(plan, &statuses)?;
        let observer = Observer::new(client, &plan.agents, &statuses).await?;
        feasible::check_verdicts(plan, &observer.seen.borrow().rollouts)?;
        let (mut endpoints, mut has_cohorts) = (Endpoints::default(), Vec::new());
        for (agent, status) in plan.agents.iter().zip(&statuses) {
            has_cohorts
                .push(client.policy(Some(&agent.agent), false).await.is_ok_and(|it| !it.canary_cohorts.is_empty()));
            if plan.via != Via::Pins && plan.play.is_some() {
                add_endpoints(&mut endpoints, client, plan, agent, status).await?;
            }
        }
        let is_judged =
            plan.via != Via::Pins || plan.play.is_some() || !takes_unjudged(client, &plan.agents[0]).await?;
        Ok(Self { plan, target, observer, endpoints, has_cohorts, is_judged })
    }

    /// Whether a rollout would be judged by outcomes that the load makes up.
    pub fn feeds_a_rollout(&self) -> bool {
        let has_rollout =
            !self.observer.seen.borrow().rollouts.is_empty() || self.plan.steps.iter().any(|it| it.starts.is_some());
        has_rollout && self.is_judged && (self.plan.via == Via::Pins || self.plan.play.is_some())
    }

    /// Whether its pins should have been unjudged, and the server has no such thing.
    pub fn lacks_unjudged_pins(&self) -> bool {
        self.is_judged && self.plan.via == Via::Pins && self.plan.play.is_none()
    }
}

/// Asks for a version that does not exist, so that no pin is made either way.
async fn takes_unjudged(client: &Client, agent: &Reference) -> Result<bool, Error> {
    let selector = Selector::Exact("0.0.0-load.probe".parse().map_err(Error::Local)?);
    let agent = Reference { selector, ..agent.clone() };
    let mut probe = PinSpec::from(PinRequest::new(agent, "load-probe".parse().map_err(Error::Local)?));
    probe.judged = Some(false);
    match client.pin_specs(&[probe]).await {
        Ok(results) => Ok(results.iter().all(|result| {
            result
                .as_ref()
                .err()
                .is_none_or(|error| error.details.get("reason").is_some_and(|it| it == "no_active_deployment"))
        })),
        Err(Error::Refused(error)) if !error.is_transient() => Ok(false),
        Err(error) => Err(error),
    }
}

/// Every version that can be served is, since a step may release it. One that will surely get runs must be.
async fn add_endpoints(
    endpoints: &mut Endpoints,
    client: &Client,
    plan: &Plan,
    agent: &Reference,
    status: &AgentStatus,
) -> Result<(), Error> {
    let routing = Routing::of(status, &agent.selector);
    let is_needed = |version| {
        routing.offers(version)
            || plan.play.iter().flat_map(|play| play.own_versions()).any(|played| played == version)
            || plan.steps.iter().flat_map(|step| &step.arguments).any(|word| word == version.as_str())
    };
    let records = status.versions.iter().map(|version| &version.record);
    for version in records.filter(|it| it.state != State::Deprecated).map(|record| &record.version) {
        let added = match client.version_now(&agent.agent, version).await?.endpoint {
            None => Err("it has no endpoint".to_owned()),
            Some(it) if it.protocol == Protocol::Proxy => endpoints.add(version, &it.url),
            Some(it) if it.protocol == Protocol::Http && plan.via == Via::Invoke => endpoints.add(version, &it.url),
            Some(_) if plan.via == Via::Proxy => Err("it is not behind the proxy".to_owned()),
            Some(it) => Err(format!("it speaks {}", it.protocol)),
        };
        if let Some(cause) = added.err().filter(|_| is_needed(version)) {
            return Err(pinion_schemas::Error::invalid(
                "serve",
                format!("cannot play {} {version}: {cause}", agent.agent),
            )
            .into());
        }
    }
    Ok(())
}
