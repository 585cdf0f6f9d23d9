//! Has the allocator give memory back at once while the node has much.
//!
//! mimalloc keeps what is freed for a second, which is fast. But it then lays sparse pages of small objects over that
//! memory, and never gives those back, so a stream of large answers can make a node several times its real size.

use std::{ffi::c_long, time::Duration};

use libmimalloc_sys::{mi_option_set, mi_option_t};

/// More than pins alone take.
const MUCH_KILOBYTES: u64 = 384 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// `mi_option_purge_delay` in mimalloc.h, for which the crate has no name.
const PURGE_DELAY: mi_option_t = 15;
const USUAL_DELAY_MS: c_long = 1_000;

/// `None` where there is no `/proc`.
fn resident_kilobytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    status.split_once("RssAnon:")?.1.split_whitespace().next()?.parse().ok()
}

pub(super) async fn tend() {
    while let Some(resident) = resident_kilobytes().filter(|_| std::env::var_os("MIMALLOC_PURGE_DELAY").is_none()) {
        #[expect(unsafe_code, reason = "it stores one word, of which the allocator may read the old value or the new")]
        unsafe {
            mi_option_set(PURGE_DELAY, if resident > MUCH_KILOBYTES { 0 } else { USUAL_DELAY_MS });
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
