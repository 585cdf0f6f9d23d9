//! A rollout's counts over time, for charts.

use std::io;

use pinion_router::judge::Ledger;
use pinion_schemas::{
    AgentId, RunId, Timestamp, Version,
    overview::{Trend, TrendPoint},
    rollout::Sides,
    run::Status,
};

use super::record::Rollout;
use crate::{
    Fault, View,
    machine::Apply,
    run::Stored,
    store::{Key, Rows, decode, number, serials::oldest_first},
};

/// Points lie further apart as a rollout ages, so a week's has under a thousand.
const POINTS: u64 = 60;
const LEAST_GAP_MS: u64 = 200;
const SAMPLED_RUNS: usize = 25;

impl Apply<'_> {
    pub(super) fn chart(&mut self, rollout: &mut Rollout, has_verdict: bool) -> io::Result<()> {
        let now = self.meta.clock;
        let gap = LEAST_GAP_MS.max(now.saturating_sub(rollout.id.started_at().0) / POINTS);
        if rollout.status.has_ended() || (now < rollout.charted_at + gap && !has_verdict) {
            return Ok(());
        }
        rollout.charted_at = now;
        let row = Key::trend(&rollout.agent.tenant, rollout.id.serial()).number(now);
        self.rows.write(row, &(rollout.percent.basis_points(), &rollout.ledgers))
    }
}

impl View<'_> {
    pub fn trend(&self, agent: &AgentId, id: Option<RunId>) -> Result<Trend, Fault> {
        let serial = self.rollout(agent, id, None)?.rollout_id.serial();
        let rollout = Rollout::read(&self.rows, &self.agent(agent)?.key, serial)?;
        let mut before = rollout.id.started_at().0;
        let (gap, mut points) = (rollout.charted_at.saturating_sub(before) / POINTS, Vec::new());
        for row in self.rows.under(&Key::trend(self.tenant(), serial)) {
            let (at, counts) = row.map(|(at, counts)| (number(&at), counts))?;
            if at < before + gap && at != rollout.charted_at {
                continue;
            }
            let (share, ledgers): (_, Vec<Ledger>) = decode(&counts)?;
            let median = |version| self.median_ms(&rollout, version, before, at);
            points.push(TrendPoint {
                at: Timestamp(at),
                metrics: ledgers.iter().map(|ledger| ledger.status(&rollout.plan, share)).collect(),
                median_ms: Sides { canary: median(&rollout.plan.version)?, primary: median(&rollout.primary)? },
            });
            before = at;
        }
        Ok(Trend { points })
    }

    fn median_ms(&self, rollout: &Rollout, version: &Version, from: u64, to: u64) -> io::Result<Option<u64>> {
        let ([from, to], mut times) = ([from, to].map(RunId::first_serial_at), Vec::new());
        let serials = self.live.index.serials(&self.meta, &rollout.agent, version, from..to);
        for serial in oldest_first(serials).take(SAMPLED_RUNS) {
            let id = self.meta.run_id(serial?);
            let ended_at = match Stored::read(&self.rows, &self.meta, self.tenant(), id)?.filter(Stored::is_live_work) {
                Some(Stored::Pin(pin)) => (pin.status(id, self.meta.clock) != Status::Running).then(|| pin.ends_at(id)),
                Some(Stored::Run(run)) => run.progress.end.map(|end| end.at),
                None => None,
            };
            times.extend(ended_at.map(|at| at.saturating_sub(id.started_at().0)));
        }
        times.sort_unstable();
        Ok(times.get(times.len() / 2).copied())
    }
}
