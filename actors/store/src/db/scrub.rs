//! Rewrites the store, so that no file holds a row that has been deleted or replaced.

use std::{fs, io, path::PathBuf, sync::Arc, thread, time::Duration};

use lsm_tree::AbstractTree;

use super::reclaim::{LAST_LEVEL, UNUSED_KEY, wait_until};
use crate::{Db, Space, lower_thread_priority};

/// It holds the number that the last whole scrub was given.
const MARK: &str = "scrubbed";
/// fjall starts another journal only once one has 64 MB, and cannot be asked to. So that much is written, as deletions
/// of a long key that no row has.
const PADDING: (usize, usize) = (32 << 10, 2_000);
const PADDING_PAUSE: Duration = Duration::from_micros(500);

/// The number that the last scrub of this store was given, or 0.
pub fn scrubbed(db: &Db) -> u64 {
    fs::read_to_string(db.path.join(MARK)).ok().and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// It needs up to the size of the largest keyspace or segment in free disk, and leaves the calling thread at a low priority.
pub fn scrub(db: &Arc<Db>, number: u64, spare_bytes: u64) -> io::Result<()> {
    let of_segments = db.segments().iter().map(|segment| segment.disk_bytes()).max();
    let largest = db.spaces.iter().map(|space| space.disk_space()).chain(of_segments).max().unwrap_or(0)
        + (PADDING.0 * PADDING.1) as u64;
    if largest > spare_bytes {
        return Err(io::Error::other(format!("that needs {} MB of free disk", largest.div_ceil(1_000_000))));
    }
    lower_thread_priority();
    db.write_backlog()?;
    db.scrub_segments()?;
    rewrite(db).map_err(|error| db.failed(error))?;
    fs::write(db.path.join(MARK), number.to_string())
}

fn journals(db: &Db) -> io::Result<Vec<PathBuf>> {
    let mut files = fs::read_dir(&db.path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|path| path.extension().is_some_and(|extension| extension == "jnl"));
    Ok(files)
}

fn rewrite(db: &Db) -> fjall::Result<()> {
    let (old_journals, written) = (journals(db)?, db.database.supervisor.seqno.get());
    let (key, queues) = (vec![UNUSED_KEY[0]; PADDING.0], db.space(Space::Queues));
    for _ in 0..PADDING.1 {
        queues.remove(&*key)?;
        thread::sleep(PADDING_PAUSE);
    }
    // A journal goes once every space is flushed past it. A reader that began before the erasure, such as a backup,
    // keeps the old rows alive until it ends.
    wait_until(|| {
        db.spaces.iter().try_for_each(|space| db.flush(space))?;
        let is_done = db.oldest_read() > written && old_journals.iter().all(|path| !path.exists());
        thread::sleep(Duration::from_secs(u64::from(!is_done)));
        Ok(is_done)
    })?;
    for space in &db.spaces {
        db.merge_levels(space)?;
        // The first pass drops rows that were merged there while a reader could still need them, and the next their blobs.
        db.replace_level(space, LAST_LEVEL, LAST_LEVEL)?;
        if space.tree.stale_blob_bytes() > 0 {
            db.replace_level(space, LAST_LEVEL, LAST_LEVEL)?;
        }
    }
    let merged = db.database.supervisor.seqno.get();
    wait_until(|| db.forget_old_versions().map(|()| db.oldest_read() > merged))?;
    db.forget_old_versions()
}
