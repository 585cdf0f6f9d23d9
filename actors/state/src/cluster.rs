//! The cluster as a whole: its format, its clocks, and how long it keeps runs.

use std::io;

use pinion_schemas::{Tenant, key::Caller};

use crate::{
    audit::{self, Note},
    context::{Context, Effect},
    replica::Replica,
    rows::{Lifetimes, Meta, block, tables},
};

/// How many times faster than time passes the runs from before an outage may expire.
pub const CATCH_UP_SPEED: u64 = 4;

/// A format is never lowered, so a repeated command changes nothing.
pub(crate) fn raise_format(cx: &mut Context, format: u32) -> io::Result<()> {
    let before = cx.meta.format();
    if format <= before {
        return Ok(());
    }
    cx.meta.raised_format = Some(format);
    if cx.meta.segments_from.is_none() {
        let first = block::run_serial(cx.meta.last_serial + 1);
        cx.meta.segments_from = Some(first);
        cx.rows.raise_floor(first);
    }
    cx.effects.push(Effect::Schedules);
    if cx.meta.founded {
        let note = Note::new("cluster.format", "cluster").with("from", before).with("to", format);
        audit::record(cx, &Caller::system(&Tenant::DEFAULT, "pinion.cluster"), note)?;
    }
    Ok(())
}

/// Records that the leader's wall clock has moved against the logged clock. No age changes by it.
pub(crate) fn set_wall_offset(cx: &mut Context, offset_ms: i64) -> io::Result<()> {
    // A millisecond on, so that nothing already stored is shown with the new offset.
    cx.meta.clock += 1;
    cx.meta.wall_offset_ms = offset_ms;
    let offsets = cx.replica.wall_offsets.read().clone().with(cx.meta.clock, offset_ms);
    cx.rows.write(tables::wall_offsets(), &offsets)?;
    cx.new_wall_offsets = Some(offsets);
    cx.effects.extend([Effect::Schedules, Effect::Recheck]);
    Ok(())
}

/// Takes the cluster's settings, and lets the runs expire that are past retention.
pub(crate) fn tick(cx: &mut Context, lifetimes: Lifetimes) {
    let (before, meta) = (cx.meta.watermark, &mut cx.meta);
    meta.lifetimes = lifetimes;
    meta.watermark = meta.watermark.max(meta.clock.saturating_sub(lifetimes.retention_ms));
    if meta.format() < 2 {
        return;
    }
    // The logged clock leaves out long outages, so runs from before one are older than it says. A wrong wall clock looks
    // just the same, so they expire only gradually.
    let elapsed = if meta.ticked_at == 0 { 0 } else { meta.clock - meta.ticked_at };
    let cutoff = meta.wall().0.saturating_sub(lifetimes.retention_ms);
    let by_wall = cx.replica.wall_offsets.read().first_reaching(meta.watermark, cutoff);
    meta.watermark = meta.watermark.max(by_wall.min(before + CATCH_UP_SPEED * elapsed));
    meta.ticked_at = meta.clock;
}

/// By how many milliseconds of wall time the oldest runs that may still be kept are past retention.
pub fn retention_behind_ms(replica: &Replica, meta: &Meta) -> u64 {
    let retention_ms = meta.lifetimes.retention_ms;
    let oldest = replica.wall_time(meta.watermark.max(meta.clock.saturating_sub(retention_ms)));
    meta.wall().0.saturating_sub(retention_ms).saturating_sub(oldest.0)
}
