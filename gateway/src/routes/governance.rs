//! Policies, reviews, evidence, overrides, forks and sharing.

use hyper::StatusCode;
use pinion_actors::{Action, GovernanceRequest, Reply, state};
use pinion_schemas::{
    Error, RunId, Version,
    agent::VersionSpec,
    deployment::Record,
    governance::{
        ApprovalList, ForkAgent, ForkedAgent, GateResult, Lifecycle, Override, Policy, Remarks, Report, Review, Sharing,
    },
    key::Scope,
    overview::Decisions,
};
use schemars::JsonSchema;
use serde::Deserialize;

use super::deployment::{governing, transitioned};
use crate::{
    call::Call,
    response::{Response, ok},
    route_spec::Access::{Read, Write},
    routing::Route,
    validation::{in_turn, validate_version},
};

pub(super) fn routes() -> Vec<Route> {
    let reviewing = |line, operation, scope, about| {
        Route::new(line, operation, Write(scope), review)
            .about(about)
            .previewed_by(plan_review)
            .takes::<Remarks>()
            .gives::<Record>(200)
    };
    vec![
        Route::new("GET /host/pinion/policy", "getTenantPolicy", Read(Scope::Read), policy)
            .about("The rules for all of the tenant's agents")
            .gives::<Policy>(200),
        Route::new("PUT /host/pinion/policy", "putTenantPolicy", Write(Scope::Administer), put_policy)
            .about("Replace the tenant's rules")
            .takes::<Policy>()
            .gives::<Policy>(200),
        Route::new("GET /host/pinion/agents/{agentId}/policy", "getPolicy", Read(Scope::Read), policy)
            .about("An agent's own rules")
            .takes_query::<PolicyQuery>()
            .gives::<Policy>(200),
        Route::new("PUT /host/pinion/agents/{agentId}/policy", "putPolicy", Write(Scope::Administer), put_policy)
            .about("Replace an agent's own rules")
            .takes::<Policy>()
            .gives::<Policy>(200),
        Route::new("PUT /host/pinion/agents/{agentId}", "putAgent", Write(Scope::Publish), put_agent)
            .about("Publish a version and deploy it; 409 where the policy asks for approval")
            .takes::<VersionSpec>()
            .gives::<Record>(201),
        Route::new("POST /host/pinion/agents/{agentId}/fork", "forkAgent", Write(Scope::Publish), fork)
            .about("Copy the deployed version into the caller's namespace")
            .takes::<ForkAgent>()
            .gives::<ForkedAgent>(201),
        Route::new("PUT /host/pinion/agents/{agentId}/sharing", "shareAgent", Write(Scope::Publish), share)
            .about("Say who may see and use an agent")
            .takes::<Sharing>()
            .gives::<Sharing>(200),
        reviewing(
            "POST /host/pinion/agents/{agentId}/versions/{version}/propose",
            "proposeVersion",
            Scope::Promote,
            "Submit a draft for review",
        ),
        reviewing(
            "POST /host/pinion/agents/{agentId}/versions/{version}/approve",
            "approveVersion",
            Scope::Respond,
            "Vote for it, or for the transition that it waits on",
        ),
        reviewing(
            "POST /host/pinion/agents/{agentId}/versions/{version}/reject",
            "rejectVersion",
            Scope::Respond,
            "Decline it, for good",
        ),
        reviewing(
            "POST /host/pinion/agents/{agentId}/versions/{version}/deploy",
            "deployVersion",
            Scope::Promote,
            "Make it the primary of stable; 202 if that waits for votes",
        ),
        reviewing(
            "POST /host/pinion/agents/{agentId}/versions/{version}/deprecate",
            "deprecateVersion",
            Scope::Deprecate,
            "Deprecate it, naming its successor",
        ),
        Route::new(
            "POST /host/pinion/agents/{agentId}/versions/{version}/verify",
            "verifyVersion",
            Read(Scope::Promote),
            verify,
        )
        .about("Run Pinion's own gates, and record the evidence")
        .gives::<Lifecycle>(200),
        Route::new(
            "POST /host/pinion/agents/{agentId}/versions/{version}/evidence",
            "postEvidence",
            Write(Scope::Promote),
            evidence,
        )
        .about("Record the result of a resilience or observability gate")
        .takes::<GateResult>()
        .gives::<Lifecycle>(200),
        Route::new(
            "PUT /host/pinion/agents/{agentId}/versions/{version}/override",
            "putOverride",
            Write(Scope::Administer),
            set_override,
        )
        .about("Set the policy aside for a version, for a time")
        .takes::<Override>()
        .gives::<Lifecycle>(200),
        Route::new(
            "DELETE /host/pinion/agents/{agentId}/versions/{version}/override",
            "deleteOverride",
            Write(Scope::Administer),
            set_override,
        )
        .about("End an override")
        .gives::<Lifecycle>(200),
        Route::new(
            "GET /host/pinion/agents/{agentId}/versions/{version}/lifecycle",
            "getLifecycle",
            Read(Scope::Read),
            lifecycle,
        )
        .about("A version's stages, its evidence, and what it still lacks")
        .gives::<Lifecycle>(200),
        Route::new("GET /host/pinion/approvals", "listApprovals", Read(Scope::Read), approvals)
            .about("Transitions that wait for votes")
            .gives::<ApprovalList>(200),
        Route::new("GET /host/pinion/decisions", "listDecisions", Read(Scope::Read), decisions)
            .about("Proposed versions that lack votes, and the open gates of workflow runs")
            .takes_query::<DecisionsQuery>()
            .gives::<Decisions>(200),
        Route::new("GET /host/pinion/report", "getReport", Read(Scope::Read), report)
            .about("Lead times, unstable agents, and the rules that their history suggests")
            .gives::<Report>(200),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct PolicyQuery {
    /// With the tenant's rules and the tier's.
    effective: Option<bool>,
}

async fn policy(call: Call) -> Result<Response, Error> {
    let (agent, PolicyQuery { effective }) =
        (call.parameters.first().map(|_| call.agent()).transpose()?, call.query()?);
    Ok(ok(&call.read(|view| state::governance::read_policy(view, agent.as_ref(), effective == Some(true))).await?))
}

async fn govern(call: &mut Call, change: GovernanceRequest) -> Result<Reply, Error> {
    call.change(governing(call, change)?).await
}

async fn put_policy(mut call: Call) -> Result<Response, Error> {
    let (policy, is_for_tenant): (Policy, _) = (call.json()?, call.parameters.is_empty());
    policy.validate(is_for_tenant)?;
    match is_for_tenant {
        true => call.change(Action::SetPolicy(Box::new(policy.clone()))).await?,
        false => govern(&mut call, GovernanceRequest::Policy(policy.clone())).await?,
    };
    Ok(call.answer(StatusCode::OK, &policy))
}

async fn put_agent(mut call: Call) -> Result<Response, Error> {
    let published = call.json()?;
    in_turn(call.holder, || validate_version(&call.new_agent()?.name, &published)).await?;
    match govern(&mut call, GovernanceRequest::Put(Box::new(published))).await? {
        Reply::Record { record, created } => {
            Ok(call.answer(if created { StatusCode::CREATED } else { StatusCode::OK }, &record))
        }
        other => Err(other.unexpected()),
    }
}

async fn fork(mut call: Call) -> Result<Response, Error> {
    let ForkAgent { name } = call.json_or_default()?;
    match govern(&mut call, GovernanceRequest::Fork(name)).await? {
        Reply::Forked(fork) => Ok(call.answer(StatusCode::CREATED, &fork)),
        other => Err(other.unexpected()),
    }
}

async fn share(mut call: Call) -> Result<Response, Error> {
    let sharing: Sharing = call.json()?;
    sharing.validate()?;
    govern(&mut call, GovernanceRequest::Share(sharing.shared_with.clone())).await?;
    Ok(call.answer(StatusCode::OK, &sharing))
}

fn plan_review(call: &Call) -> Result<Action, Error> {
    let (review, version, remarks): (Review, _, Remarks) = (call.verb()?, call.name(1)?, call.json_or_default()?);
    remarks.validate(review)?;
    governing(call, GovernanceRequest::Review(version, review, remarks))
}

async fn review(mut call: Call) -> Result<Response, Error> {
    match call.change(plan_review(&call)?).await? {
        Reply::Record { record, .. } if call.verb::<Review>()? == Review::Deploy => {
            transitioned(&call, &record, &record)
        }
        Reply::Record { record, .. } => Ok(call.answer(StatusCode::OK, &record)),
        other => Err(other.unexpected()),
    }
}

/// Makes a change to the version in the path, and answers with its lifecycle once this node has applied the change.
async fn change_and_show(mut call: Call, change: impl FnOnce(Version) -> GovernanceRequest) -> Result<Response, Error> {
    let change = change(call.name(1)?);
    govern(&mut call, change).await?;
    call.app.node.sync().await?;
    lifecycle(call).await
}

async fn verify(call: Call) -> Result<Response, Error> {
    let probe = call.app.node.probe(call.caller()?, &call.agent()?, &call.name(1)?).await?;
    change_and_show(call, |version| GovernanceRequest::Verify(version, probe)).await
}

async fn evidence(call: Call) -> Result<Response, Error> {
    let result: GateResult = call.json()?;
    result.validate()?;
    change_and_show(call, |version| GovernanceRequest::Evidence(version, result)).await
}

async fn set_override(call: Call) -> Result<Response, Error> {
    let waiver: Option<Override> = call.route.request.map(|_| call.json()).transpose()?;
    waiver.iter().try_for_each(Override::validate)?;
    change_and_show(call, |version| GovernanceRequest::Override(version, waiver)).await
}

async fn lifecycle(call: Call) -> Result<Response, Error> {
    Ok(call.answer(
        StatusCode::OK,
        &call.read(|view| state::governance::lifecycle(view, &call.agent()?, &call.name(1)?)).await?,
    ))
}

async fn approvals(call: Call) -> Result<Response, Error> {
    Ok(ok(&ApprovalList { approvals: call.scan(state::governance::approvals).await? }))
}

#[derive(Deserialize, JsonSchema)]
struct DecisionsQuery {
    cursor: Option<RunId>,
}

async fn decisions(call: Call) -> Result<Response, Error> {
    let DecisionsQuery { cursor } = call.query()?;
    Ok(ok(&call.scan(|view| state::governance::decisions(view, cursor)).await?))
}

async fn report(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.scan(state::governance::report).await?))
}
