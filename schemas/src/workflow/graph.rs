//! Checks a definition and orders its nodes.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::{
    Expression, Kind, Rule, Variable,
    definition::{Definition, EdgeDefinition, NodeDefinition, Port, Settings, fill_in},
};
use crate::{
    Code, Error, Reference, Selector, WorkflowId,
    error::quoted,
    eval::{Eval, Mode},
    json::{Fields, JsonObject, from_value},
    limits,
};

const FIRST_RETRY_MS: u64 = 200;
const EVAL_TASKS_AT_ONCE: usize = 4;

#[derive(Debug)]
pub struct Graph {
    pub name: String,
    pub version: String,
    pub nodes: Vec<Node>,
    /// Indexes of `nodes`, each after all that lead to it.
    pub order: Vec<usize>,
    pub variables: Vec<Variable>,
    pub timeout_ms: Option<u64>,
    pub loop_limit: Option<u32>,
    /// Present when the nodes are the tasks of an eval.
    pub eval: Option<Eval>,
    /// How many of its conditions have a pattern that needs format 2.
    pub large_patterns: usize,
    /// Roughly the memory that all its patterns take.
    pub pattern_bytes: usize,
    /// The size of the stored definition or suite. Whoever reads that sets it.
    pub stored_bytes: usize,
}

#[derive(Debug)]
pub struct Node {
    pub id: String,
    pub type_id: String,
    pub kind: Kind,
    pub agent: Option<Reference>,
    pub inputs: Vec<(String, Input)>,
    pub incoming: Vec<Edge>,
    pub rule: Rule,
    /// The nodes that its edges lead to.
    pub targets: Vec<usize>,
    /// A supervisor's dispatch node, or the other way round.
    pub partner: Option<usize>,
    pub disabled: bool,
    pub timeout_ms: Option<u64>,
    pub retries: u32,
    pub first_retry_ms: u64,
    pub sensitive_outputs: Vec<String>,
}

#[derive(Debug)]
pub struct Edge {
    pub source: usize,
    pub condition: Option<Expression>,
}

#[derive(Debug)]
pub enum Input {
    Computed(Expression),
    Variable {
        name: String,
        optional: bool,
    },
    Output {
        node: String,
        key: String,
        optional: bool,
    },
    /// Any JSON, in whose texts `{{params.NAME}}` stands for a variable.
    Template(Value),
}

/// The input that takes the place of a node's `config` when the node starts.
pub const CONFIG_INPUT: &str = "$config";

fn at_node(id: &str, error: Error) -> Error {
    Error { message: format!("node {}: {}", quoted(id), error.message), ..error }.with("nodeId", id)
}

fn refuse_node(id: &str, problem: impl Into<String>) -> Error {
    at_node(id, Error::new(Code::ValidationError, problem))
}

impl Graph {
    /// Completes `definition` with the keys that may be left out, and checks it.
    pub fn accept(id: &WorkflowId, definition: &mut Value) -> Result<Self, Error> {
        Self::complete(id, definition).and_then(|()| Self::compile(definition))
    }

    /// The first half of [`Self::accept`].
    pub fn complete(id: &WorkflowId, definition: &mut Value) -> Result<(), Error> {
        if let Some(object) = definition.as_object_mut() {
            fill_in(object, id);
        }
        if definition.get("id").is_some_and(|written| written != id.as_str()) {
            return Err(Error::invalid("id", format!("expected {id:?}, as in the path")));
        }
        Ok(())
    }

    pub fn compile(definition: &Value) -> Result<Self, Error> {
        let Definition { name, version, nodes, edges, triggers, variables, settings, .. } = from_value("", definition)?;
        if !(1..=limits::WORKFLOW_NODES).contains(&nodes.len()) {
            return Err(Error::invalid("nodes", format!("a workflow has 1 to {} nodes", limits::WORKFLOW_NODES)));
        }
        if name.is_empty() || version.is_empty() {
            return Err(Error::invalid(
                if name.is_empty() { "name" } else { "version" },
                "it is empty; fill it in, or leave it out",
            ));
        }
        if edges.len() > limits::WORKFLOW_EDGES {
            return Err(Error::invalid("edges", format!("a workflow has at most {} edges", limits::WORKFLOW_EDGES)));
        }
        if let Some(trigger) =
            triggers.iter().find(|trigger| trigger.r#type != "manual" && trigger.enabled != Some(false))
        {
            let problem = format!("{} would never fire, as only manual triggers do; disable it", quoted(&trigger.id));
            return Err(Error::invalid("triggers", problem));
        }
        check_variables(&variables)?;
        let nodes = nodes.iter().enumerate().map(|(index, node)| {
            Node::compile(node, &settings).map_err(|error| match node["id"].as_str() {
                Some(id) => at_node(id, error),
                None => Error::invalid(&format!("nodes[{index}]"), error),
            })
        });
        let mut graph = Self {
            name,
            version,
            nodes: nodes.collect::<Result<_, _>>()?,
            order: Vec::new(),
            variables,
            timeout_ms: settings.timeout.filter(|ms| *ms > 0),
            loop_limit: settings.max_loopback_iterations,
            eval: None,
            large_patterns: 0,
            pattern_bytes: 0,
            stored_bytes: 0,
        };
        graph.connect(edges)?;
        graph.sort()?;
        graph.check_inputs()?;
        Ok(graph)
    }

    /// Whether a node of format 1 could not read its definition.
    pub fn needs_format_2(&self) -> bool {
        let is_newer = |node: &Node| {
            let has_rule = matches!(&node.kind, Kind::Gate(gate) if gate.kind == super::InterruptKind::Approval && gate.data.get("onTimeout").is_some());
            has_rule || node.inputs.iter().any(|(_, input)| matches!(input, Input::Template(_)))
        };
        self.large_patterns > 0 || self.nodes.iter().any(is_newer)
    }

    /// The workflow behind `/invoke`: one node, which is sent the variable `input`.
    pub fn invocation(agent: Reference) -> Self {
        Self::of(vec![Node::calling("agent".to_owned(), agent)], None)
    }

    /// A node for each task, and one more for each that is graded.
    pub fn of_eval(eval: Eval) -> Self {
        let (mut nodes, mut tasks) = (Vec::new(), Vec::new());
        let after = |source: usize| Edge { source, condition: None };
        for task in &eval.suite.tasks {
            let earlier = tasks.len().checked_sub(EVAL_TASKS_AT_ONCE).map(|place| after(tasks[place]));
            tasks.push(nodes.len());
            let node = Node::calling(task.task_id.clone(), eval.setup.agent.clone());
            nodes.push(Node { incoming: earlier.into_iter().collect(), rule: Rule::AllComplete, ..node });
            if let Some(grader) = eval.setup.grader.clone().filter(|_| task.expected.kind == Mode::Rubric) {
                nodes.push(Node {
                    incoming: vec![after(nodes.len() - 1)],
                    ..Node::calling(Eval::grading_node(task), grader)
                });
            }
        }
        Self::of(nodes, Some(eval))
    }

    fn of(nodes: Vec<Node>, eval: Option<Eval>) -> Self {
        let (name, version, order) = (String::new(), String::new(), (0..nodes.len()).collect());
        Self {
            name,
            version,
            nodes,
            order,
            variables: Vec::new(),
            timeout_ms: None,
            loop_limit: None,
            eval,
            large_patterns: 0,
            pattern_bytes: 0,
            stored_bytes: 0,
        }
    }

    /// The defaults, overlaid by `inputs`.
    pub fn variables_for(&self, inputs: &JsonObject) -> Result<JsonObject, Error> {
        let given = if self.variables.is_empty() { Fields::default() } else { inputs.fields() };
        let mut defaults = Fields::default();
        for variable in &self.variables {
            let refuse = |problem| {
                Err(Error::invalid(&format!("inputs.{}", variable.name), format!("{problem} {}", variable.r#type)))
            };
            match given.get(&variable.name).filter(|value| !value.is_null()) {
                Some(value) if variable.accepts(&value.shallow()) => {}
                Some(_) => return refuse("expected the type"),
                None if !variable.default_value.is_null() => {
                    defaults.insert(&variable.name, variable.default_value.clone())
                }
                None if variable.required => return refuse("it is required; give a value of the type"),
                None => {}
            }
        }
        let mut values = inputs.clone();
        values.extend(defaults);
        Ok(values)
    }

    fn connect(&mut self, edges: Vec<EdgeDefinition>) -> Result<(), Error> {
        let mut indexes = HashMap::new();
        for (index, node) in self.nodes.iter().enumerate() {
            if indexes.insert(node.id.clone(), index).is_some() {
                return Err(refuse_node(&node.id, "two nodes have this id"));
            }
        }
        let mut ruled = HashMap::new();
        let mut returns = Vec::new();
        for edge in edges {
            let find = |id: &String| {
                let dangling =
                    || refuse_node(id, format!("the edge {} names it, but there is no such node", quoted(&edge.id)));
                indexes.get(id).copied().ok_or_else(dangling)
            };
            let (source, target) = (find(&edge.source_node_id)?, find(&edge.target_node_id)?);
            let refuse =
                |problem: &str| refuse_node(&edge.target_node_id, format!("edge {}: {problem}", quoted(&edge.id)));
            match (&self.nodes[source].kind, &self.nodes[target].kind) {
                (Kind::Dispatch(_), Kind::Supervisor { .. }) => {
                    returns.push((source, target, edge));
                    continue;
                }
                (Kind::Supervisor { .. }, Kind::Dispatch(_)) => {
                    let earlier =
                        [self.nodes[source].partner.replace(target), self.nodes[target].partner.replace(source)];
                    if earlier != [None, None] {
                        return Err(refuse(
                            "a supervisor feeds one dispatch node, and a dispatch node has one supervisor",
                        ));
                    }
                }
                _ => {}
            }
            if edge.trigger_rule.is_some_and(|rule| ruled.insert(target, rule).is_some_and(|earlier| earlier != rule)) {
                return Err(refuse("its triggerRule differs from that of another edge into this node"));
            }
            self.link(source, target, edge)?;
        }
        // An edge from a dispatch node back to its own supervisor is the supervisor's loop, not a dependency, so it is
        // left out.
        for (source, target, edge) in returns {
            if self.nodes[source].partner != Some(target) {
                self.link(source, target, edge)?;
            }
        }
        match self
            .nodes
            .iter()
            .find(|node| matches!(node.kind, Kind::Dispatch(_)) && (node.partner.is_none() || node.incoming.len() > 1))
        {
            Some(node) => {
                Err(refuse_node(&node.id, "a dispatch node needs exactly one incoming edge, from a supervisor"))
            }
            None => Ok(()),
        }
    }

    fn link(&mut self, source: usize, target: usize, edge: EdgeDefinition) -> Result<(), Error> {
        let refuse =
            |why| refuse_node(&edge.target_node_id, format!("the condition of the edge {}: {why}", quoted(&edge.id)));
        let condition = edge.condition.map(|condition| condition.compile()).transpose().map_err(refuse)?;
        if let Some(Expression::Matches(_, pattern)) = &condition {
            self.large_patterns += usize::from(pattern.is_large);
            self.pattern_bytes += pattern.bytes();
        }
        if self.large_patterns > limits::LARGE_PATTERNS {
            return Err(refuse(format!("a workflow has at most {} patterns this long", limits::LARGE_PATTERNS)));
        }
        self.nodes[source].targets.push(target);
        let node = &mut self.nodes[target];
        node.rule = edge.trigger_rule.unwrap_or(node.rule);
        node.incoming.push(Edge { source, condition });
        if edge.source_output.is_some() || edge.target_input.is_some() {
            let key = edge.source_output.unwrap_or_else(|| "output".to_owned());
            let input = Input::Output { node: edge.source_node_id, key, optional: true };
            node.inputs.push((edge.target_input.unwrap_or_else(|| "input".to_owned()), input));
        }
        Ok(())
    }

    fn sort(&mut self) -> Result<(), Error> {
        let mut awaited: Vec<_> = self.nodes.iter().map(|node| node.incoming.len()).collect();
        let mut ready: BTreeSet<_> = (0..awaited.len()).filter(|&index| awaited[index] == 0).collect();
        while let Some(index) = ready.pop_first() {
            self.order.push(index);
            for &target in &self.nodes[index].targets {
                awaited[target] -= 1;
                if awaited[target] == 0 {
                    ready.insert(target);
                }
            }
        }
        let Some(mut stuck) = awaited.iter().position(|&count| count > 0) else { return Ok(()) };
        // A node that is left over may only be downstream of a cycle. Walking back far enough ends inside the cycle
        // itself.
        for _ in 0..self.nodes.len() {
            stuck = self.nodes[stuck]
                .incoming
                .iter()
                .map(|edge| edge.source)
                .find(|&source| awaited[source] > 0)
                .unwrap_or(stuck);
        }
        Err(refuse_node(
            &self.nodes[stuck].id,
            "it is part of a cycle; only a dispatch node may lead back, to its supervisor",
        ))
    }

    /// A node may read only from nodes that lead to it, or the result would depend on timing.
    fn check_inputs(&self) -> Result<(), Error> {
        let indexes: HashMap<_, _> = self.nodes.iter().map(|node| node.id.as_str()).zip(0_usize..).collect();
        // For each node, one bit for every node that leads to it.
        let mut upstream = vec![[0_u64; limits::WORKFLOW_NODES.div_ceil(64)]; self.nodes.len()];
        for &index in &self.order {
            let node = &self.nodes[index];
            if matches!(node.kind, Kind::Delay { configured_ms: None })
                && node.inputs.iter().all(|(port, _)| port != "delayMs")
            {
                return Err(refuse_node(&node.id, "a delay needs config.durationMs, or the input delayMs"));
            }
            let mut before = upstream[index];
            for Edge { source, .. } in &node.incoming {
                before[source / 64] |= 1 << (source % 64);
                before.iter_mut().zip(upstream[*source]).for_each(|(bits, more)| *bits |= more);
            }
            let leads_here = |id: &str| indexes.get(id).is_some_and(|at| before[at / 64] >> (at % 64) & 1 == 1);
            let conditions = node.incoming.iter().flat_map(|edge| &edge.condition).flat_map(Expression::nodes);
            let mut read = conditions.chain(node.inputs.iter().flat_map(|(_, input)| match input {
                Input::Computed(expression) => expression.nodes(),
                Input::Output { node, .. } => vec![node.as_str()],
                Input::Variable { .. } | Input::Template(_) => Vec::new(),
            }));
            if let Some(other) = read.find(|other| !leads_here(other)) {
                return Err(refuse_node(
                    &node.id,
                    format!("it reads from {}, but no edges lead from such a node to it", quoted(other)),
                ));
            }
            upstream[index] = before;
        }
        Ok(())
    }
}

fn check_variables(variables: &[Variable]) -> Result<(), Error> {
    let mut names = BTreeSet::new();
    for variable in variables {
        let name = quoted(&variable.name);
        if !names.insert(&variable.name) {
            return Err(Error::invalid("variables", format!("{name} is declared twice")));
        }
        if !variable.default_value.is_null() && !variable.accepts(&variable.default_value) {
            return Err(Error::invalid(
                "variables",
                format!("the default of {name} is not of the type {}", variable.r#type),
            ));
        }
    }
    Ok(())
}

impl Node {
    fn calling(id: String, agent: Reference) -> Self {
        Self {
            retries: limits::AGENT_RETRIES_DEFAULT,
            ..Self::plain(id, "core.identity".to_owned(), Kind::Agent, Some(agent))
        }
    }

    fn plain(id: String, type_id: String, kind: Kind, agent: Option<Reference>) -> Self {
        Self {
            id,
            type_id,
            kind,
            agent,
            inputs: Vec::new(),
            incoming: Vec::new(),
            rule: Rule::AllSuccess,
            targets: Vec::new(),
            partner: None,
            disabled: false,
            timeout_ms: None,
            retries: 0,
            first_retry_ms: FIRST_RETRY_MS,
            sensitive_outputs: Vec::new(),
        }
    }

    /// What it does with this configuration in place of its own.
    pub fn configured(&self, config: &Value) -> Result<Kind, Error> {
        Kind::read(&self.id, &self.type_id, config, None)
    }

    pub fn is_configured_late(&self) -> bool {
        self.inputs.iter().any(|(port, input)| port == CONFIG_INPUT && matches!(input, Input::Template(_)))
    }

    fn compile(written: &Value, workflow: &Settings) -> Result<Self, Error> {
        let NodeDefinition { id, type_id, config, inputs, agent, disabled, settings, output_sensitivity, .. } =
            from_value("", written)?;
        if !(1..=128).contains(&id.len()) || !id.bytes().all(|b| b.is_ascii_alphanumeric() || b"._:-".contains(&b)) {
            return Err(Error::invalid("id", "expected 1 to 128 letters, digits, '.', '_', ':' or '-'"));
        }
        let mut agent = agent.map(|agent| agent.reference()).transpose().map_err(|why| Error::invalid("agent", why))?;
        let kind = Kind::read(&id, &type_id, &config, agent.as_ref().map(|reference| &reference.agent))?;
        match &kind {
            Kind::Supervisor { agent_id, script } if script.is_empty() => {
                agent.get_or_insert_with(|| Reference { agent: agent_id.clone(), selector: Selector::Default });
            }
            _ => {}
        }
        if matches!(inputs.get(CONFIG_INPUT), Some(Port::Template { .. })) && !kind.may_be_configured_late() {
            return Err(Error::invalid(
                "config",
                format!("that of {type_id} is needed before a run, so its parameters need defaults"),
            ));
        }
        let by_default = if agent.is_some() || kind.calls_a_remote() { limits::AGENT_RETRIES_DEFAULT } else { 0 };
        let retries = settings.max_retries.or(workflow.max_retries).unwrap_or(by_default);
        if retries > limits::NODE_RETRIES {
            return Err(Error::invalid("settings.maxRetries", format!("expected 0 to {}", limits::NODE_RETRIES)));
        }
        Ok(Self {
            inputs: inputs.into_iter().map(|(name, port)| compile_input(name, port)).collect::<Result<_, _>>()?,
            disabled,
            timeout_ms: settings.timeout.filter(|ms| *ms > 0),
            retries,
            first_retry_ms: settings.retry_delay_ms.or(workflow.retry_delay_ms).unwrap_or(FIRST_RETRY_MS),
            sensitive_outputs: output_sensitivity.into_iter().filter_map(|(key, hide)| hide.then_some(key)).collect(),
            ..Self::plain(id, type_id, kind, agent)
        })
    }
}

fn compile_input(name: String, port: Port) -> Result<(String, Input), Error> {
    let input = match port {
        Port::Static { value } => Input::Computed(Expression::Literal(value.into())),
        Port::Template { template } => Input::Template(template),
        Port::Variable { variable_name, optional } => Input::Variable { name: variable_name, optional },
        Port::Connection { node_id, output_key, optional } => {
            Input::Output { node: node_id, key: output_key, optional }
        }
        Port::Expression { expression } => {
            Input::Computed(expression.parse().map_err(|why| Error::invalid(&format!("inputs.{name}"), why))?)
        }
    };
    Ok((name, input))
}
