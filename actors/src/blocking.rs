//! Keeps slow work off tokio's workers, of which there is only one for each core.
//!
//! The work stays on the calling thread, so it may borrow, and the worker's other tasks move to another. Nothing here
//! bounds how many threads that makes: the caller holds a turn, or a share of memory.

use tokio::runtime::{Handle, RuntimeFlavor};

/// So many bytes of JSON take about a millisecond to parse, which is many times what moving a worker's tasks costs.
const QUICK_BYTES: usize = 64 << 10;

pub fn off_the_workers<T>(work: impl FnOnce() -> T) -> T {
    let (mut work, mut result) = (Some(work), None);
    run(&mut || result = work.take().map(|work| work()));
    result.expect("the work is run once")
}

/// For work that takes time in proportion to `bytes`.
pub fn off_the_workers_if_large<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    if bytes > QUICK_BYTES { off_the_workers(work) } else { work() }
}

/// For seconds of one tenant's work. It runs on a thread of low priority, so that apply keeps its part of the processor.
/// Call it where blocking is allowed.
pub(crate) fn at_low_priority<T: Send>(work: impl FnOnce() -> T + Send) -> std::io::Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("background".to_owned()).spawn_scoped(scope, || {
            pinion_store::lower_thread_priority();
            work()
        })?;
        Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

// Not generic, so that tokio's code for this is compiled once.
fn run(work: &mut dyn FnMut()) {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
