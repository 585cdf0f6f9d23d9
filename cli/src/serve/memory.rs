//! Watches how much memory the node has. With much, the allocator gives it back at once, and the shares are tightened.
//!
//! mimalloc keeps what is freed for a second, which is fast. But it then lays sparse pages of small objects over that
//! memory, and never gives those back, so a stream of large answers can make a node several times its real size.

use std::{
    ffi::c_long,
    time::{Duration, Instant},
};

use libmimalloc_sys::{mi_option_set, mi_option_t};

/// More than pins alone take, without their filters.
const MUCH_BYTES: u64 = 384 << 20;
const LOOK_EVERY: Duration = Duration::from_millis(100);
const WARN_EVERY: Duration = Duration::from_secs(60);
/// `mi_option_purge_delay` in mimalloc.h, for which the crate has no name.
const PURGE_DELAY: mi_option_t = 15;
const USUAL_DELAY_MS: c_long = 1_000;

/// `None` where there is no `/proc`.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    Some(status.split_once("RssAnon:")?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

#[derive(Debug, PartialEq, PartialOrd)]
enum Pressure {
    Low,
    Much,
    Short,
    VeryShort,
}

/// Memory is short from half of `aim` on. The other half is for what has been let in by then, and cannot be taken back.
/// The stored pins' `filters` are no sign of load, so they come off both sides first.
fn pressure(resident: u64, filters: u64, aim: u64) -> Pressure {
    let (used, room) = (resident.saturating_sub(filters), aim.saturating_sub(filters));
    match used {
        _ if used > room / 4 * 3 => Pressure::VeryShort,
        _ if used > room / 2 => Pressure::Short,
        _ if used > MUCH_BYTES => Pressure::Much,
        _ => Pressure::Low,
    }
}

pub(super) async fn tend(aim: u64) {
    let (may_purge, mut warned) = (std::env::var_os("MIMALLOC_PURGE_DELAY").is_none(), None::<Instant>);
    while let Some(resident) = resident_bytes() {
        let filters = pinion_actors::filter_bytes();
        let pressure = pressure(resident, filters, aim);
        let is_short = pressure >= Pressure::Short;
        pinion_actors::set_memory_short(is_short, pressure == Pressure::VeryShort);
        if is_short && warned.is_none_or(|at| at.elapsed() > WARN_EVERY) {
            warned = Some(Instant::now());
            let [resident, filters, aim] = [resident, filters, aim].map(|bytes| bytes / 1_000_000);
            tracing::warn!(
                "this node has {resident} MB, of which stored pins take {filters}. The rest is over half of what that \
                 leaves of --memory ({aim} MB), so busy tenants get smaller shares"
            );
        }
        if may_purge {
            #[expect(
                unsafe_code,
                reason = "it stores one word, of which the allocator may read the old value or the new"
            )]
            unsafe {
                mi_option_set(PURGE_DELAY, if pressure >= Pressure::Much { 0 } else { USUAL_DELAY_MS });
            }
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_pins_leave_less_room_but_are_not_load() {
        let megabytes = |resident: u64, filters: u64| pressure(resident << 20, filters << 20, 1_000 << 20);
        let (low, much, short, very_short) = (Pressure::Low, Pressure::Much, Pressure::Short, Pressure::VeryShort);
        assert_eq!([300, 400, 520, 760].map(|resident| megabytes(resident, 0)), [low, much, short, very_short]);
        assert_eq!(megabytes(520, 280), Pressure::Low);
        assert_eq!(megabytes(660, 280), Pressure::Short);
        assert_eq!(megabytes(1_300, 1_200), Pressure::VeryShort);
    }
}
