//! Finding runs by their keys.
//!
//! Only a run key has an index, which pins need anyway. One for routing keys, sessions or users would cost each pin a
//! write in a random place. So those are searched for in the rows' bytes, and only a row that holds them is decoded.

use std::{collections::BTreeSet, io};

use memchr::memmem::Finder;
use pinion_router::{SessionId, unknown_agent};
use pinion_schemas::{
    Code, Error, RunId, UserKey, limits,
    run::{EraseRuns, FoundRuns, RunFilter, RunSearch},
};
use pinion_store::encode_compact;

use super::{
    list::{DEFAULT_PAGE, list, passes, read_cursor},
    record::Plan,
    stored::Stored,
    summary::summary,
    view::read_stored,
};
use crate::{
    context::{Fault, View},
    deployment, pin,
    rows::{block, tables},
    session::keyed_digest,
};

/// About two million pins. A search goes on from there with a cursor.
const BYTES_PER_PAGE: usize = 256 << 20;
/// To look for more ids than this in each row is slower than to decode it.
const MOST_NEEDLES: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Field {
    RunKey,
    RoutingKey,
    Session,
    User,
}

/// A key, and how it is stored if it came from the body of a proxied call.
struct Sought<'a> {
    field: Field,
    key: &'a UserKey,
    digest: u128,
    digest_text: String,
    needles: [Finder<'static>; 3],
}

impl<'a> Sought<'a> {
    fn all(view: &View, keys: [(Field, &'a Option<UserKey>); 4]) -> Vec<Self> {
        let sought = |(field, key): (Field, &'a Option<UserKey>)| {
            let key = key.as_ref()?;
            let digest = keyed_digest(&view.meta, key.as_str());
            let digest_text = format!("digest:{digest:032x}");
            let needles = [key.as_str().as_bytes(), digest_text.as_bytes(), &digest.to_be_bytes()];
            let needles = needles.map(|bytes| Finder::new(bytes).into_owned());
            Some(Self { field, key, digest, digest_text, needles })
        };
        keys.into_iter().filter_map(sought).collect()
    }

    fn may_be_in(&self, row: &[u8]) -> bool {
        self.needles.iter().any(|needle| needle.find(row).is_some())
    }

    fn is_of(&self, stored: &Stored) -> bool {
        let (run_key, routing_key, session, user) = match stored {
            Stored::Pin(pin) => (pin.run_key.as_ref(), &pin.routing_key, pin.session(), None),
            Stored::Run(run) => {
                let user = if let Plan::Invoke { user, .. } = &run.plan { user.as_ref() } else { None };
                (None, &run.routing_key, run.session.as_deref(), user)
            }
        };
        let is_digest = |key: Option<&UserKey>| key.is_some_and(|key| key.as_str() == self.digest_text);
        match self.field {
            Field::RunKey => run_key == Some(self.key) || is_digest(run_key),
            Field::RoutingKey => routing_key.as_ref() == Some(self.key) || is_digest(routing_key.as_ref()),
            Field::User => user == Some(self.key) || is_digest(routing_key.as_ref()),
            Field::Session => session.is_some_and(|session| match &session.id {
                SessionId::Named(key) => key == self.key,
                SessionId::Digest(digest) => *digest == self.digest,
            }),
        }
    }
}

pub fn find(view: &View, search: &RunSearch) -> Result<FoundRuns, Fault> {
    let RunSearch {
        agent, run_key, routing_key, session_key, user, version, status, workflow_id, limit, cursor, ..
    } = search.clone();
    let filter = RunFilter { workflow_id, status, agent_id: agent, version, limit, cursor };
    let keys = [
        (Field::RunKey, &run_key),
        (Field::RoutingKey, &routing_key),
        (Field::Session, &session_key),
        (Field::User, &user),
    ];
    let (sought, mut found) = (Sought::all(view, keys), FoundRuns::default());
    if sought.is_empty() {
        let page = list(view, &filter)?;
        found.runs = page.runs.iter().map(|run| summary(view, run.snapshot.run_id)).collect::<Result<_, _>>()?;
        found.next_cursor = page.next_cursor;
        return Ok(found);
    } else if filter.version.is_some() && filter.agent_id.is_none() {
        return Err(Error::invalid("version", "name the agent too").into());
    }
    let routes = filter
        .agent_id
        .as_ref()
        .map(|id| deployment::find_routes(view, id).ok_or_else(|| unknown_agent(id)))
        .transpose()?;
    let is_wanted = |id, stored: &Stored| {
        sought.iter().all(|each| each.is_of(stored))
            && !stored.is_expired(id, &view.meta)
            && passes(view, id, stored, &filter, routes.as_ref().map(|routes| &routes.agent))
    };
    let (end, limit) = (
        read_cursor(view, filter.cursor.as_deref())?.unwrap_or(u64::MAX),
        limit.unwrap_or(DEFAULT_PAGE).clamp(1, limits::PAGE_RUNS),
    );
    let mut blocks = block::all_between(&view.rows, view.tenant(), 0, end);
    if let Some((agent, key)) = filter.agent_id.as_ref().zip(run_key.as_ref()) {
        // Format 1's newest keys are not in its index's files yet. Read the bound first, so that a flush cannot hide one.
        let index = &view.replica.store.db().hash_index;
        let (from, hash) = (index.written_below()?, pin::run_key_hash(&view.meta, view.tenant(), agent, key));
        if let Some((id, pin)) =
            pin::find_by_run_key(&view.rows, &view.meta, view.tenant(), &hash, || index.find(&hash))?
        {
            if is_wanted(id, &Stored::Pin(pin)) {
                found.runs.push(summary(view, id)?);
            }
            return Ok(found);
        }
        let to = end.min(view.meta.segments_from.unwrap_or(end));
        blocks = block::between(&view.rows, &tables::runs(view.tenant()), from.min(to), to);
    }
    let (mut bytes, mut last) = (0, end);
    for block in blocks.rev() {
        let block = block?;
        let rows =
            if sought.iter().all(|each| each.may_be_in(block.bytes())) { Stored::all_in(&block)? } else { Vec::new() };
        for (serial, stored) in rows.into_iter().rev().filter(|(serial, _)| *serial < end) {
            let id = view.meta.run_id(serial);
            if is_wanted(id, &stored) {
                if found.runs.len() == limit {
                    found.next_cursor = Some(view.meta.run_id(last).to_string());
                    return Ok(found);
                }
                found.runs.push(summary(view, id)?);
                last = serial;
            }
        }
        bytes += block.bytes().len();
        if bytes > BYTES_PER_PAGE {
            found.next_cursor = Some(view.meta.run_id(block.first()).to_string());
            break;
        }
    }
    Ok(found)
}

/// The runs that an erasure covers.
#[derive(Default)]
pub struct Doomed {
    /// Oldest first, each with roughly the bytes that erasing it rewrites.
    pub ended: Vec<(RunId, usize)>,
    pub open: Vec<RunId>,
}

/// The run, or those with any of the keys, and all that was made from them: children, forks and retries.
pub fn to_erase(view: &View, run: Option<RunId>, keys: &EraseRuns) -> Result<Doomed, Fault> {
    if let Some(Stored::Run(run)) = run.map(|id| read_stored(view, id)).transpose()?
        && run.plan == Plan::Management
    {
        return Err(Error::new(Code::RunStateConflict, "the record of a change is kept, like the audit log").into());
    }
    let keys = [
        (Field::RunKey, &None),
        (Field::RoutingKey, &keys.routing_key),
        (Field::Session, &keys.session_key),
        (Field::User, &keys.user),
    ];
    let (sought, mut doomed) = (Sought::all(view, keys), Doomed::default());
    let (mut family, mut needles) = (BTreeSet::from_iter(run), Vec::<Finder>::new());
    // What is made from a run starts after it, so one pass finds all.
    for block in block::all_between(&view.rows, view.tenant(), run.map_or(0, RunId::serial), u64::MAX) {
        let block = block?;
        let holds_one = family.range(view.meta.run_id(block.first())..=view.meta.run_id(block.last)).next().is_some();
        let may_be_kin = needles.len() > MOST_NEEDLES || needles.iter().any(|id| id.find(block.bytes()).is_some());
        if !(holds_one || may_be_kin || sought.iter().any(|each| each.may_be_in(block.bytes()))) {
            continue;
        }
        for (serial, stored) in Stored::all_in(&block)? {
            let id = view.meta.run_id(serial);
            let is_kin = family.contains(&id) || origins(&stored).any(|origin| family.contains(&origin));
            if !is_kin && !sought.iter().any(|each| each.is_of(&stored)) {
                continue;
            }
            family.insert(id);
            if needles.len() <= MOST_NEEDLES {
                needles.push(needle_of(id)?);
            }
            let mut bytes = 0;
            if let Stored::Run(run) = &stored {
                family.extend(run.progress.retried_as);
                bytes = block.bytes().len() + run.progress.logged_bytes;
            }
            // One that has expired is erased too, since its row may stay for a while.
            if stored.status(id, &view.meta).is_terminal() {
                doomed.ended.push((id, bytes))
            } else {
                doomed.open.push(id)
            }
        }
    }
    Ok(doomed)
}

fn needle_of(id: RunId) -> io::Result<Finder<'static>> {
    Ok(Finder::new(&encode_compact(&[], &id, 32)?).into_owned())
}

/// The runs that this one is a child or a fork of.
fn origins(stored: &Stored) -> impl Iterator<Item = RunId> {
    let (source, parent) = match stored {
        Stored::Pin(pin) => (pin.source, None),
        Stored::Run(run) => (run.source, run.parent.as_ref().map(|parent| [parent.run, parent.root])),
    };
    source.into_iter().flat_map(|source| [source.run, source.label]).chain(parent.into_iter().flatten())
}
