//! Every table in the store, in one list so that no two can take the same letter.
//!
//! A key is the tenant, a zero byte, the table's letter, and then the parts that the function adds. A comment that begins
//! with "Then" names the further parts that the caller adds.

use pinion_schemas::{AgentKey, KeyId, RunId, Tenant, Version, WorkflowId, portability::Kind, run::Status};
use pinion_store::{Hash, Key, Space};

pub(crate) const AGENT: u8 = b'a';
pub(crate) const API_KEY: u8 = b'k';

fn table(space: Space, tenant: &str, letter: u8) -> Key {
    Key::with_room(space, tenant.len() + 48).name(tenant).raw(&[letter])
}

fn of_agent(space: Space, letter: u8, agent: &AgentKey) -> Key {
    table(space, agent.tenant.as_str(), letter).name(agent.owner.as_str()).name(agent.name.as_str())
}

/// The letter of the table that a stored key belongs to.
pub(crate) fn letter_of(key: &[u8]) -> Option<u8> {
    key.iter().skip_while(|&&byte| byte != 0).nth(1).copied()
}

// The rows that belong to no tenant.

pub fn applied() -> Key {
    table(Space::Catalog, "", b'p')
}

pub fn membership() -> Key {
    table(Space::Catalog, "", b'n')
}

pub fn meta() -> Key {
    table(Space::Catalog, "", b'm')
}

/// From format 2 on.
pub fn wall_offsets() -> Key {
    table(Space::Catalog, "", b'w')
}

pub fn agents(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), AGENT)
}

pub fn agent(agent: &AgentKey) -> Key {
    of_agent(Space::Catalog, AGENT, agent)
}

pub fn api_key(tenant: &Tenant, id: &KeyId) -> Key {
    table(Space::Catalog, tenant.as_str(), API_KEY).name(id.as_str())
}

pub fn workflows(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'w')
}

pub fn workflow(tenant: &Tenant, id: &WorkflowId) -> Key {
    workflows(tenant).name(id.as_str())
}

pub fn webhooks(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'b')
}

/// Then the credential's name.
pub fn credentials(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'c')
}

/// Then the rollout's serial.
pub fn rollouts(agent: &AgentKey) -> Key {
    of_agent(Space::Catalog, b'o', agent)
}

/// How many runs have started on each side of the rollout.
pub fn starts(tenant: &Tenant, rollout: u64) -> Key {
    table(Space::Catalog, tenant.as_str(), b'u').number(rollout)
}

/// From format 2 on: how each side's runs have failed.
pub fn endings(tenant: &Tenant, rollout: u64) -> Key {
    table(Space::Catalog, tenant.as_str(), b'f').number(rollout)
}

/// Then the time of each point.
pub fn trend(tenant: &Tenant, rollout: u64) -> Key {
    table(Space::Documents, tenant.as_str(), b'o').number(rollout)
}

/// Then the hash of each key that the rollout has seen, and each mark that its judge has made.
pub fn seen_keys(tenant: &Tenant, rollout: u64) -> Key {
    table(Space::Lookups, tenant.as_str(), b's').number(rollout)
}

/// Counts of the version's open runs. Then a time; the row holds how many runs will time out at about that time.
pub fn open_runs(agent: &AgentKey, version: &Version) -> Key {
    of_agent(Space::Queues, b'n', agent).name(version.as_str())
}

/// From format 2 on, as are the next two: a session, or another name for one.
pub fn session(tenant: &Tenant, hash: u128) -> Key {
    table(Space::Lookups, tenant.as_str(), b'x').raw(&hash.to_be_bytes())
}

/// Then a time by which a session may have ended, and its hash.
pub fn sessions_by_age(tenant: &Tenant) -> Key {
    table(Space::Queues, tenant.as_str(), b'x')
}

/// Then a time; the row holds how many of the version's sessions end then, unless they get another run.
pub fn live_sessions(agent: &AgentKey, version: &Version) -> Key {
    of_agent(Space::Queues, b'y', agent).name(version.as_str())
}

/// Then the incident's serial.
pub fn incidents(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'i')
}

/// Then the incident's serial.
pub fn open_incidents(agent: &AgentKey) -> Key {
    of_agent(Space::Catalog, b'j', agent)
}

/// From format 2 on: the revision of the tenant's catalog, and any import that is under way.
pub fn catalog(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'g')
}

/// From format 2 on. Then the number of each part that an import has yet to apply.
pub fn import_parts(tenant: &Tenant) -> Key {
    table(Space::Documents, tenant.as_str(), b'i')
}

pub fn policy(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'y')
}

/// Then the serial of each run that waits for approval.
pub fn approvals(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'q')
}

/// Then the version, and a serial.
pub fn stages(agent: &AgentKey) -> Key {
    of_agent(Space::Documents, b'g', agent)
}

/// Then the version, and the place in its chain.
pub fn evidence(agent: &AgentKey) -> Key {
    of_agent(Space::Documents, b'e', agent)
}

/// Then the version, and the suite's id. The row names the newest completed eval.
pub fn evals(agent: &AgentKey) -> Key {
    of_agent(Space::Catalog, b'e', agent)
}

/// Then the suite's id.
pub fn suites(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b's')
}

pub fn suite(tenant: &Tenant, id: &str, version: &Version) -> Key {
    table(Space::Documents, tenant.as_str(), b's').name(id).name(version.as_str())
}

/// Then the item's id.
pub fn holdings(tenant: &Tenant, kind: Kind) -> Key {
    table(Space::Documents, tenant.as_str(), b'h').name(kind.as_str())
}

pub fn template_versions(tenant: &Tenant, template: &str) -> Key {
    table(Space::Documents, tenant.as_str(), b't').name(template)
}

pub fn prompt_pins(agent: &AgentKey, version: &Version) -> Key {
    of_agent(Space::Documents, b'p', agent).name(version.as_str())
}

/// Then the id of each schedule that is switched on.
pub fn running_schedules(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b't')
}

pub fn audit_head(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'h')
}

/// Then the entry's sequence number. The row is its canonical JSON.
pub fn audit(tenant: &Tenant) -> Key {
    table(Space::Documents, tenant.as_str(), b'a')
}

/// Then the sequence number of the last audit entry that the checkpoint covers.
pub fn checkpoints(tenant: &Tenant) -> Key {
    table(Space::Documents, tenant.as_str(), b'c')
}

pub fn remotes(tenant: &Tenant) -> Key {
    table(Space::Catalog, tenant.as_str(), b'r')
}

/// Then the time that a delivery is due, and its serial.
pub fn deliveries(tenant: &Tenant, webhook: RunId) -> Key {
    table(Space::Queues, tenant.as_str(), b'd').number(webhook.serial())
}

/// Then the time that a delivery was given up, and its serial.
pub fn dead_letters(tenant: &Tenant, webhook: RunId) -> Key {
    table(Space::Queues, tenant.as_str(), b'l').number(webhook.serial())
}

pub fn published(agent: &AgentKey, version: &Version) -> Key {
    of_agent(Space::Documents, b'v', agent).name(version.as_str())
}

/// From format 2 on: where a version's server has moved to.
pub fn address(agent: &AgentKey, version: &Version) -> Key {
    of_agent(Space::Documents, b'm', agent).name(version.as_str())
}

pub fn definitions(tenant: &Tenant) -> Key {
    table(Space::Documents, tenant.as_str(), b'd')
}

pub fn definition(tenant: &Tenant, digest: u128) -> Key {
    definitions(tenant).raw(&digest.to_be_bytes())
}

/// From format 2 on. Then the digest of each definition that its workflow no longer has.
pub fn retired_definitions(tenant: &Tenant) -> Key {
    table(Space::Queues, tenant.as_str(), b'f')
}

/// From format 2 on. Then the time at which a policy has a run's payloads dropped, and its serial.
pub fn payloads_by_age(tenant: &Tenant) -> Key {
    table(Space::Queues, tenant.as_str(), b'p')
}

/// Then the run's serial. It also has the pins that live apart: those below the floor of the segments.
pub fn runs(tenant: &Tenant) -> Key {
    table(Space::Runs, tenant.as_str(), b'r')
}

/// From format 2 on, as are the next two. It is keyed as [`runs`] is.
pub fn pins_in_segments(tenant: &Tenant) -> Key {
    table(Space::Segments, tenant.as_str(), b'r')
}

/// It is keyed as [`pins_by_version`] is.
pub fn pins_by_version_in_segments(agent: &AgentKey, version: &Version) -> Key {
    of_agent(Space::Segments, b'p', agent).name(version.as_str())
}

/// The serial of a pin that has outlived its segment, by the hash of its run key.
pub fn outliving_pin(tenant: &Tenant, hash: &Hash) -> Key {
    table(Space::Lookups, tenant.as_str(), b'k').raw(hash)
}

/// Then one number: the sequence after the step's last event in the high 32 bits, and the step's number in the low.
pub fn steps(tenant: &Tenant, serial: u64) -> Key {
    table(Space::Steps, tenant.as_str(), b's').number(serial)
}

/// Lists the pins that live apart. Then the serial of the last of those in the row.
pub fn pins_by_version(agent: &AgentKey, version: &Version) -> Key {
    of_agent(Space::Indexes, b'p', agent).name(version.as_str())
}

/// Lists only runs that Pinion executes, not bare pins. Then the run's serial, as in the next three tables.
pub fn by_version(agent: &AgentKey, version: &Version) -> Key {
    of_agent(Space::Indexes, b'v', agent).name(version.as_str())
}

/// An agent's management runs.
pub fn history(agent: &AgentKey) -> Key {
    of_agent(Space::Indexes, b'h', agent)
}

pub fn by_workflow(tenant: &Tenant, workflow: &str) -> Key {
    table(Space::Indexes, tenant.as_str(), b'w').name(workflow)
}

/// Only runs that are paused or waiting.
pub fn by_status(tenant: &Tenant, status: Status) -> Key {
    table(Space::Queues, tenant.as_str(), b's').name(status.as_str())
}

/// Then the serial of each open run of a scope.
pub fn scope(tenant: &Tenant, scope: &str) -> Key {
    table(Space::Queues, tenant.as_str(), b'o').raw(&(scope.len() as u16).to_be_bytes()).raw(scope.as_bytes())
}

/// The stored reply to a request that had an `Idempotency-Key`.
pub fn answer(tenant: &Tenant, hash: &Hash) -> Key {
    table(Space::Lookups, tenant.as_str(), b'a').raw(hash)
}

/// Then the time of the stored reply, and the hash of its `Idempotency-Key`.
pub fn answers_by_age(tenant: &Tenant) -> Key {
    table(Space::Queues, tenant.as_str(), b'i')
}

/// Then the time that a run ended, and its serial. Bare pins need no such row.
pub fn ended(tenant: &Tenant) -> Key {
    table(Space::Queues, tenant.as_str(), b'e')
}

/// Then the time that a run next needs waking, and its serial.
pub fn timers(tenant: &Tenant) -> Key {
    table(Space::Queues, tenant.as_str(), b't')
}

/// Then the serial of a run that has calls to make. The row names the agent in whose queue its first call waits.
pub fn calls(tenant: &Tenant) -> Key {
    table(Space::Queues, tenant.as_str(), b'c')
}
