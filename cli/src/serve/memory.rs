//! Watches how much memory the node has. With much, the allocator gives it back at once, and the shares are tightened.
//!
//! mimalloc keeps what is freed for a second, which is fast. But it then lays sparse pages of small objects over that
//! memory, and never gives those back, so a stream of large answers can make a node several times its real size.

use std::{
    ffi::c_long,
    time::{Duration, Instant},
};

use libmimalloc_sys::{mi_option_set, mi_option_t};

/// More than pins alone take.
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

/// Memory is short from half of `aim` on. The other half is for what has been let in by then, and cannot be taken back.
pub(super) async fn tend(aim: u64) {
    let (may_purge, mut warned) = (std::env::var_os("MIMALLOC_PURGE_DELAY").is_none(), None::<Instant>);
    while let Some(resident) = resident_bytes() {
        let is_short = resident > aim / 2;
        pinion_actors::set_memory_short(is_short, resident > aim / 4 * 3);
        if is_short && warned.is_none_or(|at| at.elapsed() > WARN_EVERY) {
            warned = Some(Instant::now());
            let [resident, aim] = [resident, aim].map(|bytes| bytes / 1_000_000);
            tracing::warn!(
                "this node has {resident} MB, over half of --memory ({aim} MB), so busy tenants get smaller shares"
            );
        }
        if may_purge {
            #[expect(
                unsafe_code,
                reason = "it stores one word, of which the allocator may read the old value or the new"
            )]
            unsafe {
                mi_option_set(PURGE_DELAY, if is_short || resident > MUCH_BYTES { 0 } else { USUAL_DELAY_MS });
            }
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
