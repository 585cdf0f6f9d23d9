//! The node types, and the configuration of each.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::gate::Gate;
use crate::{
    AgentId, Error, RemoteName, WorkflowId,
    checks::validate_name,
    error::quoted,
    json::{Json, from_value},
    limits,
    run::{Failure, InterruptKind},
    spelled::spelled,
};

const TYPES: &str = "core.noop, core.identity, core.delay, core.fail, core.approvalGate, core.clarificationGate, \
    core.interrupt, core.subWorkflow, core.orchestrator.supervisor, core.dispatch, core.ai.callPrompt, core.a2a.invoke and \
    core.openwop.governance.approvalGate";

#[derive(Debug, Clone)]
pub enum Kind {
    Noop,
    Identity,
    /// Any plain node that has an `agent`.
    Agent,
    Delay {
        configured_ms: Option<u64>,
    },
    Fail(Failure),
    Gate(Gate),
    SubWorkflow(SubWorkflow),
    /// `script` holds scripted decisions (`mockDecisions`). If it is empty, the agent decides.
    Supervisor {
        agent_id: AgentId,
        script: Vec<Decision>,
    },
    Dispatch(Dispatch),
    /// A call to another host. The node's inputs override `arguments` of the same name.
    Remote {
        call: RemoteCall,
        arguments: Option<Map<String, Value>>,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RemoteCall {
    pub host: RemoteName,
    pub service: Service,
}

/// What is asked of another host, and so by which protocol.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Service {
    Tool(String),
    Skill(Option<String>),
    Workflow(WorkflowId),
}

impl Kind {
    pub(crate) fn is_known(type_id: &str, has_agent: bool) -> bool {
        let agent = "any".parse().ok().filter(|_| has_agent);
        let read = Self::read("any", type_id, &json!({}), agent.as_ref());
        !read.is_err_and(|error| error.details.get("field").is_some_and(|field| field == "typeId"))
    }

    /// Whether it uses its configuration only as it starts.
    pub(super) fn may_be_configured_late(&self) -> bool {
        match self {
            Self::Gate(gate) => gate.governance.is_none(),
            other => {
                matches!(other, Self::Noop | Self::Identity | Self::Delay { .. } | Self::Fail(_) | Self::Remote { .. })
            }
        }
    }

    pub(super) fn read(node: &str, type_id: &str, config: &Value, agent: Option<&AgentId>) -> Result<Self, Error> {
        let custom = ["vendor.", "private.", "local.", "community."].iter().any(|prefix| type_id.starts_with(prefix));
        let kind = match type_id {
            "core.noop" | "core.identity" | "core.ai.callPrompt" if agent.is_some() => return Ok(Self::Agent),
            _ if custom && agent.is_some() => return Ok(Self::Agent),
            "core.orchestrator.supervisor" => return Self::supervisor(node, config, agent),
            "core.noop" => Self::Noop,
            "core.identity" => Self::Identity,
            "core.delay" => Self::Delay { configured_ms: from_value::<Delay>("config", config)?.duration_ms },
            "core.fail" => {
                let Fail { code, message } = from_value("config", config)?;
                let given = |text: Option<String>| text.filter(|text| !text.is_empty());
                let message = given(message).unwrap_or_else(|| format!("the node {node} always fails"));
                Self::Fail(Failure::new(given(code).as_deref().unwrap_or("deterministic_fail"), message))
            }
            "core.approvalGate" => Self::Gate(Gate::flat(node, InterruptKind::Approval, config)?),
            "core.openwop.governance.approvalGate" => Self::Gate(super::Governance::gate(node, config)?),
            "core.clarificationGate" => Self::Gate(Gate::flat(node, InterruptKind::Clarification, config)?),
            "core.interrupt" => {
                let Interrupt { kind, data, timeout_ms } = from_value("config", config)?;
                Self::Gate(Gate::new(node, kind, "config.data", &data.into(), timeout_ms)?)
            }
            "core.subWorkflow" => Self::SubWorkflow(from_value("config", config)?),
            "core.ai.callPrompt" => {
                let missing = || {
                    Error::invalid(
                        "config.mcp",
                        "Pinion runs no model; name an MCP tool here, or give the node an agent",
                    )
                };
                let Tool { host, tool, arguments } = from_value("config.mcp", config.get("mcp").ok_or_else(missing)?)?;
                validate_name("config.mcp.tool", Some(&tool))?;
                Self::remote(host, "mcp", Service::Tool(tool), arguments)?
            }
            "core.a2a.invoke" => {
                let Skill { host, skill, arguments } = from_value("config", config)?;
                validate_name("config.skill", skill.as_deref())?;
                Self::remote(host, "a2a", Service::Skill(skill), arguments)?
            }
            "core.dispatch" => Self::Dispatch(from_value("config", config)?),
            _ => {
                return Err(Error::invalid("typeId", format!("{} is unknown; the types are {TYPES}", quoted(type_id))));
            }
        };
        match agent {
            Some(_) => {
                Err(Error::invalid("agent", format!("{type_id} calls no agent; use a core.identity node for that")))
            }
            None => Ok(kind),
        }
    }

    fn remote(
        host: Option<RemoteName>,
        default: &str,
        service: Service,
        arguments: Option<Map<String, Value>>,
    ) -> Result<Self, Error> {
        let host = host.map_or_else(|| default.parse(), Ok).map_err(|why| Error::invalid("config.host", why))?;
        Ok(Self::Remote { call: RemoteCall { host, service }, arguments })
    }

    pub fn calls_a_remote(&self) -> bool {
        matches!(self, Self::Remote { .. } | Self::SubWorkflow(SubWorkflow { host: Some(_), .. }))
    }

    fn supervisor(node: &str, config: &Value, agent: Option<&AgentId>) -> Result<Self, Error> {
        let Supervisor { agent_id, script } = from_value("config", config)?;
        script.iter().try_for_each(Decision::validate)?;
        let agent_id = match agent.cloned().or(agent_id) {
            Some(id) => id,
            None => format!("supervisor-{node}").parse().map_err(|why| Error::invalid("agent", why))?,
        };
        Ok(Self::Supervisor { agent_id, script })
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Delay {
    #[serde(alias = "delayMs")]
    duration_ms: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tool {
    host: Option<RemoteName>,
    tool: String,
    arguments: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Skill {
    host: Option<RemoteName>,
    skill: Option<String>,
    arguments: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fail {
    code: Option<String>,
    message: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Interrupt {
    kind: InterruptKind,
    #[serde(default)]
    data: Map<String, Value>,
    timeout_ms: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Supervisor {
    agent_id: Option<AgentId>,
    #[serde(default, rename = "mockDecisions", alias = "mockDispatchPlan")]
    script: Vec<Decision>,
}

/// Each key is a variable to set, and its value names the variable to read it from.
pub type Mapping = BTreeMap<String, String>;

fn yes() -> bool {
    true
}

spelled! {
    #[derive(Default)]
    pub enum OnChildFailure {
        #[default]
        FailParent = "fail-parent",
        Absorb = "absorb",
        Continue = "continue",
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SubWorkflow {
    pub workflow_id: WorkflowId,
    /// The remote that runs it. This host when absent.
    pub host: Option<RemoteName>,
    #[serde(default = "yes")]
    pub wait_for_completion: bool,
    #[serde(default)]
    on_child_failure: OnChildFailure,
    #[serde(default)]
    pub input_mapping: Mapping,
    #[serde(default)]
    pub output_mapping: Mapping,
    #[serde(default = "yes")]
    pub propagate_cancellation: bool,
}

impl SubWorkflow {
    pub fn fails_with_child(&self) -> bool {
        self.on_child_failure == OnChildFailure::FailParent
    }
}

spelled! {
    pub enum AskUserRouting {
        Auto = "auto",
        Clarification = "clarification",
    }
}

spelled! {
    pub enum WorkerModel {
        ChildRun = "child-run",
    }
}

spelled! {
    pub enum FanOut {
        Sequential = "sequential",
        Reject = "reject",
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Dispatch {
    pub ask_user_routing: Option<AskUserRouting>,
    pub worker_dispatch_model: Option<WorkerModel>,
    fan_out_policy: Option<FanOut>,
    pub iteration_cap: Option<u32>,
    input_mapping: Mapping,
    output_mapping: Mapping,
    per_worker_input_mappings: BTreeMap<WorkflowId, Mapping>,
    per_worker_output_mappings: BTreeMap<WorkflowId, Mapping>,
}

impl Dispatch {
    pub fn rejects_fan_out(&self) -> bool {
        self.fan_out_policy == Some(FanOut::Reject)
    }

    pub fn inputs_of(&self, worker: &WorkflowId) -> &Mapping {
        self.per_worker_input_mappings.get(worker).unwrap_or(&self.input_mapping)
    }

    pub fn outputs_of(&self, worker: &WorkflowId) -> &Mapping {
        self.per_worker_output_mappings.get(worker).unwrap_or(&self.output_mapping)
    }
}

/// What a supervisor chooses on one turn.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", rename_all_fields = "camelCase", deny_unknown_fields)]
pub enum Decision {
    NextWorker {
        next_worker_ids: Vec<WorkflowId>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        confidence: Option<f64>,
    },
    Terminate {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        confidence: Option<f64>,
    },
    AskUser {
        prompt: String,
    },
}

impl Decision {
    /// Reads an agent's answer: the decision itself, or an object that holds it as `decision`.
    pub fn read(answer: &Json) -> Result<Self, Error> {
        let inner = answer.get("decision");
        let written = inner.as_ref().unwrap_or(answer).parse_within(2 * limits::AGENT_ANSWER_BYTES)?;
        let decision: Self = from_value("", &written)?;
        decision.validate().map(|()| decision)
    }

    pub fn confidence(&self) -> Option<f64> {
        match self {
            Self::NextWorker { confidence, .. } | Self::Terminate { confidence, .. } => *confidence,
            Self::AskUser { .. } => None,
        }
    }

    pub fn workers(&self) -> &[WorkflowId] {
        match self {
            Self::NextWorker { next_worker_ids, .. } => next_worker_ids,
            _ => &[],
        }
    }

    fn validate(&self) -> Result<(), Error> {
        match self {
            Self::NextWorker { .. } if !(1..=limits::WORKERS_PER_DECISION).contains(&self.workers().len()) => {
                Err(Error::invalid("nextWorkerIds", format!("name 1 to {} workflows", limits::WORKERS_PER_DECISION)))
            }
            Self::AskUser { prompt } if prompt.is_empty() => Err(Error::invalid("prompt", "it is empty")),
            _ if self.confidence().is_some_and(|confidence| !(0.0..=1.0).contains(&confidence)) => {
                Err(Error::invalid("confidence", "expected a number from 0 to 1"))
            }
            _ => Ok(()),
        }
    }
}
