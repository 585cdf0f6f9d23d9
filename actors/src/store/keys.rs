//! Every key in the store. A key is the tenant, a zero byte, a table's letter, and then its own parts.

use pinion_schemas::{AgentKey, KeyId, RunId, Tenant, Version, WorkflowId, estate::Kind, run::Status};

/// Tables are grouped by how they are written, so that compacting one does not rewrite another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Space {
    /// Small rows, all read at start-up.
    Catalog,
    /// Large rows that seldom or never change.
    Documents,
    /// Appended in start order.
    Runs,
    Steps,
    Indexes,
    /// Found by a hash, so written in random order.
    Lookups,
    /// Rows that are soon deleted.
    Queues,
}

impl Space {
    pub const ALL: [Self; 7] =
        [Self::Catalog, Self::Documents, Self::Runs, Self::Steps, Self::Indexes, Self::Lookups, Self::Queues];

    pub fn name(self) -> &'static str {
        ["catalog", "documents", "runs", "steps", "indexes", "lookups", "queues"][self as usize]
    }
}

pub(crate) type Hash = [u8; 16];

/// A whole key, or the prefix of some.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Key {
    pub space: Space,
    pub bytes: Vec<u8>,
}

pub(crate) const AGENT: u8 = b'a';
pub(crate) const API_KEY: u8 = b'k';

impl Key {
    fn table(space: Space, tenant: &str, table: u8) -> Self {
        let mut bytes = Vec::with_capacity(tenant.len() + 48);
        bytes.extend(tenant.as_bytes());
        bytes.extend([0, table]);
        Self { space, bytes }
    }

    /// The letter of the table that `bytes` belongs to.
    pub fn table_of(bytes: &[u8]) -> Option<u8> {
        bytes.iter().skip_while(|&&byte| byte != 0).nth(1).copied()
    }

    /// Names hold no zero byte, so one ends them and keeps their order.
    pub fn name(mut self, name: &str) -> Self {
        self.bytes.extend(name.as_bytes());
        self.bytes.push(0);
        self
    }

    pub fn number(self, number: u64) -> Self {
        self.raw(&number.to_be_bytes())
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.bytes.extend(bytes);
        self
    }

    fn of_agent(space: Space, table: u8, agent: &AgentKey) -> Self {
        Self::table(space, agent.tenant.as_str(), table).name(agent.owner.as_str()).name(agent.name.as_str())
    }

    pub fn everything_in(space: Space) -> Self {
        Self { space, bytes: Vec::new() }
    }

    // The three rows that belong to no tenant.

    pub fn applied() -> Self {
        Self::table(Space::Catalog, "", b'p')
    }

    pub fn membership() -> Self {
        Self::table(Space::Catalog, "", b'n')
    }

    pub fn meta() -> Self {
        Self::table(Space::Catalog, "", b'm')
    }

    pub fn agents(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), AGENT)
    }

    pub fn agent(agent: &AgentKey) -> Self {
        Self::of_agent(Space::Catalog, AGENT, agent)
    }

    pub fn api_key(tenant: &Tenant, id: &KeyId) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), API_KEY).name(id.as_str())
    }

    pub fn workflows(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'w')
    }

    pub fn workflow(tenant: &Tenant, id: &WorkflowId) -> Self {
        Self::workflows(tenant).name(id.as_str())
    }

    pub fn webhooks(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'b')
    }

    /// Then the credential's name.
    pub fn credentials(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'c')
    }

    /// Then the rollout's serial.
    pub fn rollouts(agent: &AgentKey) -> Self {
        Self::of_agent(Space::Catalog, b'o', agent)
    }

    pub fn starts(tenant: &Tenant, rollout: u64) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'u').number(rollout)
    }

    /// Then the time of each point.
    pub fn trend(tenant: &Tenant, rollout: u64) -> Self {
        Self::table(Space::Documents, tenant.as_str(), b'o').number(rollout)
    }

    /// Then the hash of each routing key that the rollout has seen.
    pub fn seen_keys(tenant: &Tenant, rollout: u64) -> Self {
        Self::table(Space::Lookups, tenant.as_str(), b's').number(rollout)
    }

    /// Then the time by which they will have timed out. The row holds how many there are.
    pub fn open_runs(agent: &AgentKey, version: &Version) -> Self {
        Self::of_agent(Space::Queues, b'n', agent).name(version.as_str())
    }

    /// Then the incident's serial, as for the next.
    pub fn incidents(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'i')
    }

    pub fn open_incidents(agent: &AgentKey) -> Self {
        Self::of_agent(Space::Catalog, b'j', agent)
    }

    pub fn policy(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'y')
    }

    /// Then the serial of each run that waits for approval.
    pub fn approvals(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'q')
    }

    /// Then the version, and a serial.
    pub fn stages(agent: &AgentKey) -> Self {
        Self::of_agent(Space::Documents, b'g', agent)
    }

    /// Then the version, and the place in its chain.
    pub fn evidence(agent: &AgentKey) -> Self {
        Self::of_agent(Space::Documents, b'e', agent)
    }

    /// Then the version, and the suite's id. The row names the newest completed eval.
    pub fn evals(agent: &AgentKey) -> Self {
        Self::of_agent(Space::Catalog, b'e', agent)
    }

    /// Then the suite's id.
    pub fn suites(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b's')
    }

    pub fn suite(tenant: &Tenant, id: &str, version: &Version) -> Self {
        Self::table(Space::Documents, tenant.as_str(), b's').name(id).name(version.as_str())
    }

    /// Then the item's id.
    pub fn holdings(tenant: &Tenant, kind: Kind) -> Self {
        Self::table(Space::Documents, tenant.as_str(), b'h').name(kind.as_str())
    }

    pub fn template_versions(tenant: &Tenant, template: &str) -> Self {
        Self::table(Space::Documents, tenant.as_str(), b't').name(template)
    }

    pub fn prompt_pins(agent: &AgentKey, version: &Version) -> Self {
        Self::of_agent(Space::Documents, b'p', agent).name(version.as_str())
    }

    /// Then the id of each schedule that is switched on.
    pub fn running_schedules(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b't')
    }

    pub fn audit_head(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'h')
    }

    /// Then the entry's sequence number. The row is its canonical JSON.
    pub fn audit(tenant: &Tenant) -> Self {
        Self::table(Space::Documents, tenant.as_str(), b'a')
    }

    /// Then the last entry that it covers.
    pub fn checkpoints(tenant: &Tenant) -> Self {
        Self::table(Space::Documents, tenant.as_str(), b'c')
    }

    pub fn remotes(tenant: &Tenant) -> Self {
        Self::table(Space::Catalog, tenant.as_str(), b'r')
    }

    /// Then the time that a delivery is due, and its serial.
    pub fn deliveries(tenant: &Tenant, webhook: RunId) -> Self {
        Self::table(Space::Queues, tenant.as_str(), b'd').number(webhook.serial())
    }

    /// Then the time that a delivery was given up, and its serial.
    pub fn dead_letters(tenant: &Tenant, webhook: RunId) -> Self {
        Self::table(Space::Queues, tenant.as_str(), b'l').number(webhook.serial())
    }

    pub fn published(agent: &AgentKey, version: &Version) -> Self {
        Self::of_agent(Space::Documents, b'v', agent).name(version.as_str())
    }

    pub fn definition(tenant: &Tenant, digest: u128) -> Self {
        Self::table(Space::Documents, tenant.as_str(), b'd').raw(&digest.to_be_bytes())
    }

    /// Then the run's serial.
    pub fn runs(tenant: &Tenant) -> Self {
        Self::table(Space::Runs, tenant.as_str(), b'r')
    }

    /// Then the sequence after the step's last event, and the step's number.
    pub fn steps(tenant: &Tenant, serial: u64) -> Self {
        Self::table(Space::Steps, tenant.as_str(), b's').number(serial)
    }

    /// Then the serial of the last of the pins that the row lists.
    pub fn pins_by_version(agent: &AgentKey, version: &Version) -> Self {
        Self::of_agent(Space::Indexes, b'p', agent).name(version.as_str())
    }

    /// Only runs that Pinion executes. Then the run's serial, as for the next three.
    pub fn by_version(agent: &AgentKey, version: &Version) -> Self {
        Self::of_agent(Space::Indexes, b'v', agent).name(version.as_str())
    }

    /// An agent's management runs.
    pub fn history(agent: &AgentKey) -> Self {
        Self::of_agent(Space::Indexes, b'h', agent)
    }

    pub fn by_workflow(tenant: &Tenant, workflow: &str) -> Self {
        Self::table(Space::Indexes, tenant.as_str(), b'w').name(workflow)
    }

    /// Only runs that are paused or waiting.
    pub fn by_status(tenant: &Tenant, status: Status) -> Self {
        Self::table(Space::Queues, tenant.as_str(), b's').name(status.as_str())
    }

    /// Then the serial of each open run of a scope.
    pub fn scope(tenant: &Tenant, scope: &str) -> Self {
        Self::table(Space::Queues, tenant.as_str(), b'o').raw(&(scope.len() as u16).to_be_bytes()).raw(scope.as_bytes())
    }

    /// What a request with an `Idempotency-Key` was answered.
    pub fn answer(tenant: &Tenant, hash: &Hash) -> Self {
        Self::table(Space::Lookups, tenant.as_str(), b'a').raw(hash)
    }

    /// Then the time of the answer, and its hash.
    pub fn answers_by_age(tenant: &Tenant) -> Self {
        Self::table(Space::Queues, tenant.as_str(), b'i')
    }

    /// Then the time that a run ended, and its serial. Bare pins need no such row.
    pub fn ended(tenant: &Tenant) -> Self {
        Self::table(Space::Queues, tenant.as_str(), b'e')
    }

    /// Then the time that a run next needs waking, and its serial.
    pub fn timers(tenant: &Tenant) -> Self {
        Self::table(Space::Queues, tenant.as_str(), b't')
    }

    /// Then the serial of a run that has calls to make. The row names the agent of the first.
    pub fn calls(tenant: &Tenant) -> Self {
        Self::table(Space::Queues, tenant.as_str(), b'c')
    }
}

/// Reads the number that [`Key::number`] wrote at the start of `bytes`.
pub(crate) fn number(bytes: &[u8]) -> u64 {
    bytes.first_chunk().map_or(0, |chunk| u64::from_be_bytes(*chunk))
}
