//! Why fjall takes no more writes. It tells only the caller whose write failed, which may be a thread of its own, and
//! its log. Everyone else gets an error with no cause.

use std::{
    io,
    sync::atomic::{AtomicI32, Ordering},
};

/// Zero until there is one.
static LAST_OS_ERROR: AtomicI32 = AtomicI32::new(0);

/// Give it each error that fjall logs.
pub fn note_logged_error(message: &str) {
    // As `io::Error` is written for debugging.
    let code = || message.split_once("Os { code: ")?.1.split_once(',')?.0.parse().ok();
    if let Some(code) = code() {
        LAST_OS_ERROR.store(code, Ordering::SeqCst);
    }
}

pub(super) fn cause() -> String {
    match LAST_OS_ERROR.load(Ordering::SeqCst) {
        0 => "an earlier write failed; the disk may be full".to_owned(),
        code => io::Error::from_raw_os_error(code).to_string(),
    }
}
