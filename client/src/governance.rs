//! Policies, reviews, evals and the audit log.

use serde_json::Map;
use tokio::io::AsyncWrite;

use crate::{
    Client, Error,
    schemas::{
        AgentId, RunId, Version,
        audit::{AuditFilter, AuditPage, Verification},
        deployment::Record,
        eval::{StartEval, Suite, SuiteList, SuiteRef, Summary},
        governance::{
            ApprovalList, ForkAgent, ForkedAgent, GateResult, Lifecycle, Override, Policy, Remarks, Report, Review,
            Sharing,
        },
        key::Identity,
        run::Created,
    },
};

fn of_version(agent: &AgentId, version: &Version, rest: impl std::fmt::Display) -> String {
    format!("/host/pinion/agents/{agent}/versions/{version}/{rest}")
}

fn of_policy(agent: Option<&AgentId>) -> String {
    agent.map_or("/host/pinion/policy".to_owned(), |agent| format!("/host/pinion/agents/{agent}/policy"))
}

impl Client {
    pub async fn identity(&self) -> Result<Identity, Error> {
        self.get("/host/pinion/whoami".to_owned()).await
    }

    /// Without an agent, the tenant's. The `effective` one holds the tenant's rules and the tier's too.
    pub async fn policy(&self, agent: Option<&AgentId>, effective: bool) -> Result<Policy, Error> {
        self.get(format!("{}?effective={effective}", of_policy(agent))).await
    }

    pub async fn put_policy(&self, agent: Option<&AgentId>, policy: &Policy) -> Result<Policy, Error> {
        self.put(of_policy(agent), policy).await
    }

    pub async fn review(
        &self,
        agent: &AgentId,
        version: &Version,
        review: Review,
        remarks: &Remarks,
    ) -> Result<Record, Error> {
        self.post(of_version(agent, version, review), remarks).await
    }

    pub async fn approvals(&self) -> Result<ApprovalList, Error> {
        self.get("/host/pinion/approvals".to_owned()).await
    }

    pub async fn lifecycle(&self, agent: &AgentId, version: &Version) -> Result<Lifecycle, Error> {
        self.get(of_version(agent, version, "lifecycle")).await
    }

    /// Has Pinion run its own gates.
    pub async fn verify(&self, agent: &AgentId, version: &Version) -> Result<Lifecycle, Error> {
        self.post(of_version(agent, version, "verify"), &Map::new()).await
    }

    pub async fn post_evidence(
        &self,
        agent: &AgentId,
        version: &Version,
        result: &GateResult,
    ) -> Result<Lifecycle, Error> {
        self.post(of_version(agent, version, "evidence"), result).await
    }

    /// With nothing, the override ends.
    pub async fn set_override(
        &self,
        agent: &AgentId,
        version: &Version,
        waiver: Option<&Override>,
    ) -> Result<Lifecycle, Error> {
        let path = of_version(agent, version, "override");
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
        self.post(of_version(agent, version, "evals"), eval).await
    }

    pub async fn eval_summary(&self, run: RunId) -> Result<Summary, Error> {
        self.get(format!("/v1/runs/{run}/eval-summary")).await
    }

    pub async fn audit(&self, filter: &AuditFilter) -> Result<AuditPage, Error> {
        let query = serde_urlencoded::to_string(filter).map_err(|error| Error::Local(error.to_string()))?;
        self.get(format!("/host/pinion/audit?{query}")).await
    }

    pub async fn verify_audit(&self) -> Result<Verification, Error> {
        self.get("/v1/audit/verify".to_owned()).await
    }

    /// Writes the whole audit log to `out`, and returns its length in bytes.
    pub async fn export_audit(&self, out: &mut (impl AsyncWrite + Unpin)) -> Result<u64, Error> {
        self.download("/host/pinion/audit/export", "export", out).await
    }
}
