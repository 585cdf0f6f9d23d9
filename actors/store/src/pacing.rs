//! Splits large syncs and deletions into small steps, because the Raft log's writes queue behind them on the same disk.
//!
//! Durability does not depend on this: the LSM trees still sync their own files, and report any error.

use std::{
    collections::HashMap,
    fs::File,
    io,
    path::Path,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use lsm_tree::{AbstractTree, AnyTree, TableId};

/// A few milliseconds of a disk's time.
pub(crate) const STEP_BYTES: u64 = 2 << 20;
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// How many of the newest tables are watched. Flushes may start this many while a compaction is still writing one.
const NEWEST_TABLES: usize = 8;

/// Runs `work`, while another thread syncs the tables that it writes as they grow. The tree alone would sync each table
/// in one large step at the end.
pub(crate) fn writing_behind<T>(tree: &AnyTree, work: impl FnOnce() -> T) -> T {
    let (folder, first) = (tree.tree_config().path.join("tables"), tree.next_table_id());
    let (working, ended) = mpsc::channel::<()>();
    let follow = move || {
        let mut synced_bytes = HashMap::<TableId, u64>::new();
        while ended.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
            for id in (first..tree.next_table_id()).rev().take(NEWEST_TABLES) {
                let _ = sync_growth(&folder.join(id.to_string()), synced_bytes.entry(id).or_default());
            }
        }
    };
    thread::scope(|scope| {
        let _working = working;
        let _ = thread::Builder::new().name("write-behind".to_owned()).spawn_scoped(scope, follow);
        work()
    })
}

fn sync_growth(path: &Path, synced_bytes: &mut u64) -> io::Result<()> {
    let bytes = path.metadata()?.len();
    if bytes >= *synced_bytes + STEP_BYTES / 2 {
        *synced_bytes = bytes;
        File::options().write(true).open(path)?.sync_data()?;
    }
    Ok(())
}

/// Whether the file's last link is gone. One that was only moved, or has a hard link elsewhere, must not be truncated.
pub(crate) fn has_no_name(file: &File) -> bool {
    #[cfg(unix)]
    return file.metadata().is_ok_and(|found| std::os::unix::fs::MetadataExt::nlink(&found) == 0);
    #[cfg(not(unix))]
    false
}

/// Truncates a deleted file by `bytes`, and returns it if anything is left. Freeing 64 MB at once can block the disk
/// for a tenth of a second.
pub(crate) fn shrink(deleted: File, bytes: u64) -> io::Result<Option<File>> {
    let rest = deleted.metadata()?.len().saturating_sub(bytes);
    if rest > 0 { deleted.set_len(rest).map(|()| Some(deleted)) } else { Ok(None) }
}

/// Lowers the calling thread's priority, on Linux only: other systems would lower the whole process's.
pub fn lower_thread_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(None, 10);
}
