//! Fair shares of what a node has only so much of: memory, places in queues, and threads. [`limits`] lists each.
//!
//! One rule serves them all. A tenant may hold a fixed fraction of what the others have left, so one that is alone gets
//! nearly everything, and one that holds little is not refused because of one that holds much. Within a tenant the same
//! goes for each member, which is an agent, or one principal's requests to one route.
//!
//! The shares of memory add up to more than a node should take, since they are seldom all in use. When they are, the node
//! says that [memory is short](set_memory_short), and those who hold much get no more.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, Hash},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use foldhash::{HashMap, quality::RandomState};
use opentelemetry::{KeyValue, global, metrics::AsyncInstrument};
use parking_lot::Mutex;
use pinion_schemas::{
    Code, Error, Tenant,
    limits::{self, Shared},
};
use tokio::sync::oneshot;

/// A member leaves one part in this many of what its tenant could still take.
const MEMBER_LEAVES: usize = 16;
/// While memory is short, a tenant gets one part in this many of its share. Beyond that, so that its streams do not keep
/// out its pins, each member still gets one in the second.
const WHEN_SHORT: (usize, usize) = (4, 32);

static MEMORY_IS_SHORT: AtomicBool = AtomicBool::new(false);
static MEMORY_IS_NEARLY_FULL: AtomicBool = AtomicBool::new(false);

/// Memory is the process's, so this holds for every share in it.
pub fn set_memory_short(is_short: bool, is_nearly_full: bool) {
    MEMORY_IS_SHORT.store(is_short, Relaxed);
    MEMORY_IS_NEARLY_FULL.store(is_nearly_full, Relaxed);
}

/// For work whose memory grows as it goes, and that can be given up with nothing half done.
pub(crate) fn memory_to_go_on(what: &str) -> Result<(), Error> {
    if !MEMORY_IS_NEARLY_FULL.load(Relaxed) {
        return Ok(());
    }
    let why = format!("this node is short of memory for {what}; try again later, send less at once, or raise --memory");
    Err(Error::new(Code::RateLimited, why).with("scope", "tenant").with("reason", "memory_short"))
}

/// Whom something is counted against.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Holder {
    tenant: u64,
    member: Option<u64>,
}

pub(crate) fn number_for(name: impl Hash) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
    HASHER.hash_one(name)
}

impl Holder {
    /// All requests that have no key count as one tenant.
    pub const ANONYMOUS: Self = Self { tenant: 0, member: None };

    pub fn tenant(tenant: &Tenant) -> Self {
        Self { tenant: number_for(tenant), member: None }
    }

    pub fn member(tenant: &Tenant, name: impl Hash) -> Self {
        Self { member: Some(number_for(name)), ..Self::tenant(tenant) }
    }

    /// The member as if it were a tenant, for a limit that holds for each one whatever the others do.
    pub(crate) fn by_itself(self) -> Self {
        Self { tenant: self.member.unwrap_or(self.tenant), member: None }
    }

    pub fn whole_tenant(self) -> Self {
        Self { member: None, ..self }
    }
}

/// Who holds how much of one thing.
pub(crate) struct Ledger {
    limit: Shared,
    total: usize,
    held: HashMap<Holder, usize>,
}

impl Ledger {
    pub fn new(limit: Shared) -> Self {
        Self { limit: as_tested(limit), total: 0, held: HashMap::default() }
    }

    pub fn held_by(&self, holder: Holder) -> usize {
        self.held.get(&holder).copied().unwrap_or(0)
    }

    /// The most that the holder's tenant may hold, while the others hold what they do.
    pub fn allowance(&self, holder: Holder) -> usize {
        let others = self.total - self.held_by(holder.whole_tenant());
        let left = self.limit.total.saturating_sub(others);
        (left as u64 * self.limit.alone as u64).div_ceil(self.limit.total as u64) as usize
    }

    pub fn admits(&self, holder: Holder, amount: usize) -> bool {
        let of_tenant = self.held_by(holder.whole_tenant());
        if of_tenant == 0 {
            return self.total + amount <= self.limit.total;
        }
        let allowance = self.allowance(holder);
        let own = holder.member.map_or(0, |_| self.held_by(holder));
        let left_for_own = allowance.saturating_sub(of_tenant - own);
        of_tenant + amount <= allowance
            && !self.is_too_much_for_now(holder, amount)
            && (own == 0 || own + amount <= left_for_own - left_for_own.div_ceil(MEMBER_LEAVES))
    }

    fn is_tight(&self) -> bool {
        self.limit.tightens && MEMORY_IS_SHORT.load(Relaxed)
    }

    fn is_too_much_for_now(&self, holder: Holder, amount: usize) -> bool {
        let is_over = |holder, parts| self.held_by(holder) + amount > self.allowance(holder) / parts;
        self.is_tight() && is_over(holder.whole_tenant(), WHEN_SHORT.0) && is_over(holder, WHEN_SHORT.1)
    }

    pub fn add(&mut self, holder: Holder, amount: usize) {
        self.total += amount;
        for account in accounts(holder).filter(|_| amount > 0) {
            *self.held.entry(account).or_default() += amount;
        }
    }

    pub fn remove(&mut self, holder: Holder, amount: usize) {
        self.total -= amount;
        for account in accounts(holder) {
            match self.held.get_mut(&account) {
                Some(held) if *held > amount => *held -= amount,
                _ => drop(self.held.remove(&account)),
            }
        }
    }

    pub fn refusal(&self, holder: Holder) -> Error {
        let is_alone = self.total == self.held_by(holder.whole_tenant());
        if !self.is_tight() {
            return refusal(&self.limit, self.allowance(holder), is_alone);
        }
        let mut error = refusal(&self.limit, self.allowance(holder) / WHEN_SHORT.0, is_alone);
        error.message.insert_str(0, "this node is short of memory, and ");
        error.with("reason", "memory_short")
    }
}

/// Lets tests meet a limit cheaply: with `PINION_SHARES=pins=100,bodies=65536`, a debug build gives a tenant that is
/// alone only so much. In a release build it does nothing.
fn as_tested(limit: Shared) -> Shared {
    let wanted =
        if cfg!(debug_assertions) { std::env::var("PINION_SHARES").unwrap_or_default() } else { String::new() };
    let alone = wanted.split(',').find_map(|pair| pair.strip_prefix(limit.name)?.strip_prefix('=')?.parse().ok());
    alone.map_or(limit, |alone| Shared { alone, total: alone * limit.total / limit.alone, ..limit })
}

fn accounts(holder: Holder) -> impl Iterator<Item = Holder> {
    [holder].into_iter().chain(holder.member.map(|_| holder.whole_tenant()))
}

/// The limit that a tenant meets when it is alone is the node's own.
pub(crate) fn refusal(Shared { name, what, .. }: &Shared, allowance: usize, is_alone: bool) -> Error {
    let message =
        format!("this tenant has too many {what}: its share of the limit {name:?} is {allowance}; try again shortly");
    let scope = if is_alone { "global" } else { "tenant" };
    Error::new(Code::RateLimited, message).with("scope", scope).with("share", *name).with("limit", allowance)
}

/// A [`Ledger`] that tasks take from and wait for. Clones are the same one.
#[derive(Clone)]
pub struct Shares(Arc<Mutex<State>>);

type Waiter = (usize, oneshot::Sender<Held>);

struct State {
    ledger: Ledger,
    waiting: HashMap<Holder, VecDeque<Waiter>>,
    /// The holders that are waiting, in the order in which they are served.
    turns: VecDeque<Holder>,
}

/// An amount that is given back when this is dropped.
pub struct Held {
    shares: Shares,
    holder: Holder,
    amount: usize,
}

impl Shares {
    pub fn new(limit: Shared) -> Self {
        let state = State { ledger: Ledger::new(limit), waiting: HashMap::default(), turns: VecDeque::new() };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Shows how much is held in the metrics.
    pub fn measured(limit: Shared) -> Self {
        let shares = Self::new(limit);
        let state = Arc::downgrade(&shares.0);
        let observe = move |gauge: &dyn AsyncInstrument<u64>| {
            let held = state.upgrade().map_or(0, |state| state.lock().ledger.total);
            gauge.observe(held as u64, &[KeyValue::new("share", limit.name)]);
        };
        let meter = global::meter("pinion");
        let gauge = meter.u64_observable_gauge("pinion.share.held");
        gauge.with_description("How much all tenants hold of something that they share").with_callback(observe).build();
        shares
    }

    fn held(&self, holder: Holder, amount: usize) -> Held {
        Held { shares: self.clone(), holder, amount }
    }

    /// Says what [`Self::try_take`] would, and takes nothing.
    pub fn check(&self, holder: Holder, amount: usize) -> Result<(), Error> {
        let ledger = &self.0.lock().ledger;
        if ledger.admits(holder, amount) { Ok(()) } else { Err(ledger.refusal(holder)) }
    }

    /// Takes `amount`, or refuses at once. More than a tenant may ever hold counts as all of that, here and below.
    pub fn try_take(&self, holder: Holder, amount: usize) -> Result<Held, Error> {
        let ledger = &mut self.0.lock().ledger;
        let amount = amount.min(ledger.limit.alone);
        if !ledger.admits(holder, amount) {
            return Err(ledger.refusal(holder));
        }
        ledger.add(holder, amount);
        Ok(self.held(holder, amount))
    }

    /// Counts what exists already and cannot be refused.
    pub fn force(&self, holder: Holder, amount: usize) -> Held {
        self.0.lock().ledger.add(holder, amount);
        self.held(holder, amount)
    }

    /// Waits until `amount` can be taken. Holders take turns, and each one's requests keep their order.
    pub async fn take(&self, holder: Holder, amount: usize) -> Held {
        let granted = {
            let State { ledger, waiting, turns } = &mut *self.0.lock();
            let amount = amount.min(ledger.limit.alone);
            if !waiting.contains_key(&holder) && ledger.admits(holder, amount) {
                ledger.add(holder, amount);
                return self.held(holder, amount);
            }
            let (grant, granted) = oneshot::channel();
            let queue = waiting.entry(holder).or_insert_with(|| {
                turns.push_back(holder);
                VecDeque::new()
            });
            queue.push_back((amount, grant));
            granted
        };
        // Those ahead may have given up.
        self.give_back(holder, 0);
        granted.await.unwrap_or_else(|_| self.held(holder, 0))
    }

    pub async fn turn(&self, holder: Holder) -> Result<Held, Error> {
        self.take_soon(holder, 1).await
    }

    /// Like [`Self::take`], for a request, which is refused if it has waited too long.
    pub async fn take_soon(&self, holder: Holder, amount: usize) -> Result<Held, Error> {
        let turn = tokio::time::timeout(limits::TURN_WAIT_TIME, self.take(holder, amount)).await;
        turn.map_err(|_| self.0.lock().ledger.refusal(holder))
    }

    /// Makes something whose size is known only then, and takes room for it. While there is none, it is not kept, but
    /// made again afterwards.
    pub async fn fit<T, E, F>(&self, holder: Holder, make: impl Fn() -> F) -> Result<(T, Option<Held>), E>
    where
        F: Future<Output = Result<(T, usize), E>>,
    {
        let mut room: Option<Held> = None;
        loop {
            let (made, bytes) = make().await?;
            if bytes <= limits::SMALL_BYTES {
                return Ok((made, None));
            } else if let Some(held) = room.take().or_else(|| self.try_take(holder, bytes).ok()) {
                return Ok((made, Some(held)));
            }
            drop(made);
            room = Some(self.take(holder, bytes).await);
        }
    }

    fn give_back(&self, holder: Holder, amount: usize) {
        let mut state = self.0.lock();
        state.ledger.remove(holder, amount);
        if state.turns.is_empty() {
            return;
        }
        let granted = state.grant();
        drop(state);
        // A grant that nobody waits for any more is dropped here, which takes the lock again.
        granted.into_iter().for_each(|(holder, (amount, grant))| drop(grant.send(self.held(holder, amount))));
    }
}

impl State {
    fn grant(&mut self) -> Vec<(Holder, Waiter)> {
        let (mut granted, mut passed) = (Vec::new(), VecDeque::new());
        while let Some(holder) = self.turns.pop_front() {
            let queue = self.waiting.entry(holder).or_default();
            while queue.front().is_some_and(|(_, grant)| grant.is_closed()) {
                queue.pop_front();
            }
            match queue.front().map(|(amount, _)| *amount) {
                None => drop(self.waiting.remove(&holder)),
                Some(amount) if self.ledger.admits(holder, amount) => {
                    self.ledger.add(holder, amount);
                    granted.extend(queue.pop_front().map(|waiter| (holder, waiter)));
                    self.turns.push_back(holder);
                }
                Some(_) => passed.push_back(holder),
            }
        }
        // Those that were just served go last.
        passed.make_contiguous().sort_by_key(|holder| granted.iter().any(|(served, _)| served == holder));
        self.turns = passed;
        granted
    }
}

impl Held {
    pub fn amount(&self) -> usize {
        self.amount
    }

    /// Holds at least `amount` from now on, or refuses at once and holds what it did.
    pub fn try_grow(&mut self, amount: usize) -> Result<(), Error> {
        let more = amount.saturating_sub(self.amount);
        if more > 0 {
            self.amount += std::mem::take(&mut self.shares.try_take(self.holder, more)?.amount);
        }
        Ok(())
    }

    /// Holds at most `amount` from now on.
    pub fn shrink(&mut self, amount: usize) {
        let excess = self.amount.saturating_sub(amount);
        if excess > 0 {
            self.amount = amount;
            self.shares.give_back(self.holder, excess);
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.shrink(0);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const LIMIT: Shared = Shared { name: "things", what: "things", alone: 1_600, total: 2_400, tightens: false };

    fn tenant(name: &str) -> Holder {
        Holder::tenant(&name.parse().unwrap())
    }

    fn take_all(shares: &Shares, holder: Holder) -> Vec<Held> {
        std::iter::from_fn(|| shares.try_take(holder, 1).ok()).collect()
    }

    #[test]
    fn whoever_holds_most_is_refused_and_a_newcomer_is_not() {
        let shares = Shares::new(LIMIT);
        let mut held = ["one", "two", "three", "four"].map(|name| take_all(&shares, tenant(name)));
        assert_eq!(held.each_ref().map(Vec::len), [1_600, 534, 178, 59]);
        held[0].truncate(1_000);
        let refusal = shares.try_take(tenant("one"), 100).err().unwrap();
        assert_eq!([&refusal.details["share"], &refusal.details["scope"]], ["things", "tenant"]);
        assert!(shares.try_take(tenant("two"), 100).is_ok());
    }

    #[test]
    fn a_member_leaves_some_of_its_tenants_share() {
        let (shares, acme) = (Shares::new(LIMIT), "acme".parse().unwrap());
        let held = ["streams", "pins"].map(|name| take_all(&shares, Holder::member(&acme, name)));
        assert_eq!(held.each_ref().map(Vec::len), [1_500, 93]);
        drop(held);
        let ledger = &shares.0.lock().ledger;
        assert!(ledger.total == 0 && ledger.held.is_empty());
    }

    #[test]
    fn those_who_wait_take_turns_and_one_that_gives_up_holds_nothing() {
        let (shares, acme) = (Shares::new(Shared { alone: 1, total: 2, ..LIMIT }), "acme".parse().unwrap());
        let mut held = shares.try_take(Holder::tenant(&acme), 1).ok();
        let wait = |name| (name, Box::pin(shares.take(Holder::member(&acme, name), 1)));
        let mut waiting = Vec::from(["gone", "flood", "flood", "flood", "other"].map(wait));
        assert!(waiting.iter_mut().all(|(_, wait)| wait.now_or_never().is_none()));
        drop(waiting.remove(0));
        let mut order = Vec::new();
        while held.take().is_some() {
            waiting.retain_mut(|(name, wait)| {
                let Some(granted) = wait.now_or_never() else { return true };
                (held, _) = (Some(granted), order.push(*name));
                false
            });
        }
        assert_eq!(order, ["flood", "other", "flood", "flood"]);
    }
}
