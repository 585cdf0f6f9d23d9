//! When schedules tick, and the leader's loop that logs each tick.

use std::{io, sync::Arc, time::Duration};

use chrono::{DateTime, TimeZone};
use chrono_tz::Tz;
use croner::{
    Cron,
    parser::{CronParser, FixedTimeRule, Seconds, Year},
};
use futures_util::future::join_all;
use pinion_schemas::{Error, estate::Schedule, limits};
use tokio::sync::Notify;

use super::schedule::{Tick, Timer};
use crate::{
    machine::{Command, Live},
    node::{Core, now},
    store::{Key, Rows},
};

/// Every tick that is at most this late still runs. Of those that are later, only the last does.
const GRACE_MS: u64 = 60_000;
const TICKS_AT_ONCE: usize = 256;
const RETRY_AFTER: Duration = Duration::from_millis(200);

pub(super) struct Calendar(Cron, Tz);

/// All that can be checked of a schedule before it is logged.
pub fn validate_schedule(schedule: &Schedule) -> Result<(), Error> {
    schedule.validate()?;
    Calendar::of(schedule)?.after(now()).map(drop).ok_or_else(|| Error::invalid("cron", "no such time ever comes"))
}

impl Calendar {
    pub fn of(schedule: &Schedule) -> Result<Self, Error> {
        let parser = CronParser::builder()
            .seconds(Seconds::Optional)
            .year(Year::Disallowed)
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .build();
        let cron = Some(&schedule.cron)
            .filter(|cron| cron.len() <= limits::KEY_BYTES && cron.is_ascii())
            .and_then(|cron| parser.parse(cron).ok());
        let cron = cron.ok_or_else(|| {
            Error::invalid("cron", "expected minute, hour, day, month and weekday, as in \"30 9 * * MON-FRI\"")
        })?;
        let zone = schedule.timezone.as_deref().map_or(Ok(Tz::UTC), str::parse);
        Ok(Self(
            cron,
            zone.map_err(|_| Error::invalid("timezone", "expected an IANA name, such as \"Europe/Berlin\""))?,
        ))
    }

    fn time(&self, ms: u64) -> Option<DateTime<Tz>> {
        self.1.timestamp_opt((ms / 1_000) as i64, 0).single()
    }

    pub fn after(&self, ms: u64) -> Option<u64> {
        self.0.find_next_occurrence(&self.time(ms)?, false).ok().map(|tick| tick.timestamp_millis() as u64)
    }

    fn next_to_run(&self, done_until: u64, now: u64) -> Option<u64> {
        let (next, too_late) = (self.after(done_until)?, now.saturating_sub(GRACE_MS));
        let last_missed = || {
            self.0.find_previous_occurrence(&self.time(too_late)?, true).ok().map(|tick| tick.timestamp_millis() as u64)
        };
        Some(if next < too_late { last_missed().unwrap_or(next).max(next) } else { next })
    }
}

fn upcoming(live: &Live) -> io::Result<Vec<(Tick, Calendar)>> {
    let (rows, mut all) = (live.store.snapshot(), Vec::new());
    for tenant in live.keys.tenants() {
        for Timer { schedule, serial, done_until, .. } in rows.read_all(&Key::running_schedules(&tenant))? {
            let Ok(calendar) = Calendar::of(&schedule) else { continue };
            let at = calendar.next_to_run(done_until, now()).unwrap_or(u64::MAX);
            all.push((Tick { tenant: tenant.clone(), id: schedule.id, serial, at }, calendar));
        }
    }
    Ok(all)
}

pub(crate) async fn keep_schedules(core: &Core, changed: &Notify) -> io::Result<()> {
    loop {
        let live = Arc::clone(&core.live);
        let mut all = tokio::task::spawn_blocking(move || upcoming(&live)).await??;
        loop {
            let (now, mut is_stuck) = (now(), !core.takes_new_runs());
            let due = all.iter_mut().filter(|(tick, _)| tick.at <= now && !is_stuck).take(TICKS_AT_ONCE);
            let fired = join_all(due.map(async |(tick, calendar)| {
                let is_logged = core.propose(&Command::Fire(tick.clone())).await.is_ok();
                if is_logged {
                    tick.at = calendar.next_to_run(tick.at, now).unwrap_or(u64::MAX);
                }
                is_logged
            }));
            is_stuck |= fired.await.contains(&false);
            let next = all.iter().map(|(tick, _)| tick.at.saturating_sub(crate::node::now())).fold(GRACE_MS, u64::min);
            let wait = Duration::from_millis(next).max(if is_stuck { RETRY_AFTER } else { Duration::ZERO });
            if tokio::time::timeout(wait, changed.notified()).await.is_ok() {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use pinion_schemas::Timestamp;
    use serde_json::json;

    use super::*;

    fn ticks(cron: &str, done_until: &str, now: &str) -> [String; 3] {
        let calendar = Calendar::of(
            &serde_json::from_value(json!({"id": "s", "cron": cron, "timezone": "Europe/Berlin"})).unwrap(),
        )
        .unwrap();
        let [mut last, now] = [done_until, now].map(|time| format!("2027-{time}Z").parse::<Timestamp>().unwrap().0);
        [(); 3].map(|()| {
            last = calendar.next_to_run(last, now).unwrap();
            Timestamp(last).to_string()[5..19].to_owned()
        })
    }

    #[test]
    fn a_time_that_is_skipped_or_repeated_by_daylight_saving_runs_once() {
        assert_eq!(
            ticks("30 2 * * *", "03-27T00:00:00", "03-27T00:00:00"),
            ["03-27T01:30:00", "03-28T01:00:00", "03-29T00:30:00"]
        );
        assert_eq!(
            ticks("30 2 * * *", "10-30T00:00:00", "10-30T00:00:00"),
            ["10-30T00:30:00", "10-31T00:30:00", "11-01T01:30:00"]
        );
    }

    #[test]
    fn a_long_outage_is_made_up_by_one_run_and_a_short_one_in_full() {
        assert_eq!(
            ticks("0 * * * *", "01-01T00:00:00", "01-09T12:30:00"),
            ["01-09T12:00:00", "01-09T13:00:00", "01-09T14:00:00"]
        );
        assert_eq!(
            ticks("*/10 * * * * *", "01-01T00:00:00.5", "01-01T00:00:45"),
            ["01-01T00:00:10", "01-01T00:00:20", "01-01T00:00:30"]
        );
    }
}
