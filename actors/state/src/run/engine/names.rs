//! What the paths of an expression can name, and the count of what evaluating it costs.

use std::cell::{Cell, OnceCell};

use pinion_schemas::{
    json::{Fields, Json, Kind},
    limits,
    workflow::{Expression, Scope},
};
use serde_json::Value;

use crate::run::record::Run;

/// See [`Json::at`].
type Copier = fn(&Value) -> Value;

/// These are `Cell`s because expressions are evaluated through a shared reference.
pub(super) struct Meter {
    /// Bytes that the run's conditions have compared.
    pub compared: Cell<usize>,
    /// The work of this step: of its nodes, and of its conditions.
    pub work: Cell<usize>,
    pub condition_work: Cell<usize>,
}

impl Meter {
    pub fn new(run: &Run) -> Self {
        Self { compared: Cell::new(run.progress.compared_bytes), work: Cell::new(0), condition_work: Cell::new(0) }
    }

    pub fn add_work(&self, work: usize) {
        self.work.set(self.work.get().saturating_add(work));
    }
}

pub(super) struct Names<'a> {
    run: &'a Run,
    /// The output of the edge's source node.
    output: &'a Json,
    compared: &'a Cell<usize>,
    work: &'a Cell<usize>,
    /// What `work` may reach.
    most_work: usize,
    is_cut_short: Cell<bool>,
    /// The variables, split once if they are text.
    variables: OnceCell<Fields>,
}

impl<'a> Names<'a> {
    pub fn for_inputs(run: &'a Run, meter: &'a Meter) -> Self {
        let most_work = meter.work.get().saturating_add(limits::WORK_PER_NODE);
        Self { work: &meter.work, ..Self::for_condition(run, &Json::NULL, meter, most_work) }
    }

    pub fn for_condition(run: &'a Run, output: &'a Json, meter: &'a Meter, most_work: usize) -> Self {
        let (Meter { compared, condition_work: work, .. }, most_work) =
            (meter, if run.is_metered { most_work } else { usize::MAX });
        Self { run, output, compared, work, most_work, is_cut_short: Cell::new(false), variables: OnceCell::new() }
    }

    /// Whether some work was refused, so that no result can be trusted.
    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short.get()
    }

    /// `None` if it is too much work. The run's count of comparisons is then as it was.
    pub fn test(&self, condition: &Expression) -> Option<bool> {
        let compared = self.compared.get();
        let holds = condition.holds(self);
        if self.is_cut_short() {
            self.compared.set(compared);
            // Finding out that it is too much took work too, so the step tries no other.
            self.work.set(self.work.get().max(self.most_work));
        }
        (!self.is_cut_short()).then_some(holds)
    }

    /// `path` begins with a variable's name.
    pub fn variable(&self, path: &[String], copy: Copier) -> Option<Json> {
        let all = &self.run.progress.variables;
        if !all.is_text() {
            return self.at(all, path, copy);
        } else if self.variables.get().is_none() && !self.may_work(all.text_bytes()) {
            return None;
        }
        let (name, rest) = path.split_first()?;
        self.at(self.variables.get_or_init(|| all.fields()).get(name)?, rest, copy)
    }

    /// Follows `path` if its first name is a field of `object`. What is missing further down is null.
    pub fn under(&self, object: &Json, path: &[String], copy: Copier) -> Option<Json> {
        let deeper =
            || (path.len() > 1).then(|| self.at(object, &path[..1], |_| Value::Null)).flatten().map(|_| Json::NULL);
        (object.kind() == Kind::Object).then(|| self.at(object, path, copy).or_else(deeper)).flatten()
    }

    fn at(&self, root: &Json, path: &[String], copy: Copier) -> Option<Json> {
        if !self.may_work(1) {
            return None;
        }
        // What is parsed is not scanned, but copied.
        root.at(path, &|bytes| self.may_work(bytes), copy)
            .filter(|found| found.is_text() || self.may_work(found.size()))
    }
}

impl Scope for Names<'_> {
    fn find(&self, path: &[String], copy: Copier) -> Option<Json> {
        // Past its limit on comparisons the run fails, whatever is found.
        if self.compared.get() > limits::RUN_COMPARED_BYTES {
            return None;
        }
        let output_of = |node| self.run.progress.nodes.get(node).map(|state| &state.output);
        let (first, rest) = path.split_first()?;
        match (first.as_str(), rest) {
            ("variables" | "inputs", [_, ..]) => self.variable(rest, copy),
            ("nodes", [node, whole, rest @ ..]) if whole == "output" || whole == "outputs" => {
                self.at(output_of(node)?, rest, copy)
            }
            ("nodes", [node, rest @ ..]) => self.at(output_of(node)?, rest, copy),
            ("output" | "outputs", _) => {
                self.under(self.output, path, copy).or_else(|| self.at(self.output, rest, copy))
            }
            _ => self.under(self.output, path, copy).or_else(|| self.variable(path, copy)),
        }
    }

    fn may_examine(&self, value: &Json, weight: usize) -> bool {
        let compared = self.compared;
        let allowed = limits::RUN_COMPARED_BYTES.saturating_sub(compared.get()) / weight;
        let mut room = allowed;
        let fits = value.measure(&mut room, limits::RUN_DATA_DEPTH).is_ok();
        compared.set(if fits { compared.get() + (allowed - room) * weight } else { usize::MAX });
        fits
    }

    fn may_work(&self, work: usize) -> bool {
        if self.is_cut_short() || self.work.get().saturating_add(work) > self.most_work {
            self.is_cut_short.set(true);
            return false;
        }
        self.work.set(self.work.get().saturating_add(work));
        true
    }
}
