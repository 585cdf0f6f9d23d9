//! The Raft log on disk: the only thing that is synced before a write is answered.

mod damage;
mod records;

use std::{
    fmt::Debug,
    fs, io,
    ops::{Bound, RangeBounds},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use openraft::{
    EntryPayload, LogState, RaftLogReader,
    storage::{IOFlushed, RaftLogStorage},
    type_config::alias::EntryOf,
};
use parking_lot::RwLock;
use raft_log::{RaftLog, api::raft_log_writer::RaftLogWriter};
use tokio::sync::oneshot;

use self::{
    damage::{check_whole, damaged, unreadable},
    records::{Packed, Synced, WalTypes},
};
use crate::{
    log_end::{End, EndFile},
    metrics::Instruments,
    types::{LogId, Member, NodeId, Proposal, Types, Vote, blocking},
};

/// An append to a follower stops taking entries once it has this many bytes.
pub(crate) const APPEND_BYTES: u64 = 1 << 20;
/// No valid record comes near this size, so a greater length means that the file is damaged.
pub(crate) const RECORD_BYTES: usize = 128 << 20;
const CACHE_BYTES: usize = 16 << 20;
/// Appends wait while so many are written.
const PADDING_RECORDS: usize = 500;
const PADDING_PAUSE: Duration = Duration::from_micros(500);
const RECENT_ENTRIES: u64 = 1_024;
/// How long raft-log collects flush requests before it syncs. This is enough to pick up all that queued during the
/// previous sync. At zero, it would sync each append separately.
const SYNC_BATCH_WAIT: Duration = Duration::from_micros(20);

type Payload = EntryPayload<Proposal, NodeId, Member>;

#[derive(Clone)]
pub(crate) struct Log {
    inner: Arc<Inner>,
}

struct Inner {
    wal: RwLock<RaftLog<WalTypes>>,
    end_file: Arc<EndFile>,
    path: Arc<Path>,
    appended_bytes: AtomicU64,
    instruments: Instruments,
}

impl Log {
    pub fn open(path: &Path, chunk_bytes: u64, instruments: Instruments) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let mut config = raft_log::Config::new(path.display());
        config.log_cache_capacity = Some(CACHE_BYTES);
        config.wal.chunk_max_size = Some(chunk_bytes as usize);
        config.wal.read_buffer_size = Some(1 << 20);
        config.wal.flush_batch_wait = Some(SYNC_BATCH_WAIT);
        let wal = RaftLog::open(Arc::new(config)).map_err(|error| unreadable(path, &error))?;
        let end_file = Arc::new(EndFile::beside(path)?);
        check_whole(&wal, path, &end_file)?;
        let appended_bytes = AtomicU64::new(wal.on_disk_size());
        let inner = Inner { wal: RwLock::new(wal), end_file, path: path.into(), appended_bytes, instruments };
        Ok(Self { inner: Arc::new(inner) })
    }

    /// Checks that the log has every entry that a store lacks, which has applied so many. The store is synced before
    /// the log is purged, so only damage to it can leave a gap between the two.
    pub fn check_follows_on(&self, applied: u64, store_folder: impl FnOnce() -> PathBuf) -> io::Result<()> {
        let first = first_index(&self.inner.wal.read());
        if applied < first {
            let why = format!("it holds {applied} entries of the log, and once held at least {first}");
            return Err(damaged(&store_folder(), why));
        }
        Ok(())
    }

    /// The log's size when it was opened, plus all that was appended since. Purging does not lower it.
    pub fn appended_bytes(&self) -> u64 {
        self.inner.appended_bytes.load(Ordering::Relaxed)
    }

    pub fn disk_bytes(&self) -> u64 {
        self.inner.wal.read().on_disk_size()
    }

    /// Ends the file that is being written, so that a purge can delete it. Returns how many entries the log had then.
    ///
    /// raft-log starts another file only when one is full, so this fills it by saving the present vote again and again.
    pub fn end_file(&self) -> io::Result<u64> {
        let open_file = |wal: &RaftLog<WalTypes>| wal.stat().open_chunk.chunk_id;
        let first = open_file(&self.inner.wal.read());
        loop {
            let mut ended = None;
            self.write(|wal| {
                let vote = wal.log_state().vote().cloned().ok_or_else(|| io::Error::other("it has no vote yet"))?;
                (0..PADDING_RECORDS).try_for_each(|_| wal.save_vote(vote.clone()).map(drop))?;
                ended = (open_file(wal) != first).then(|| end_of(wal).entries);
                wal.flush(false, None)
            })?;
            match ended {
                Some(entries) => return Ok(entries),
                None => std::thread::sleep(PADDING_PAUSE),
            }
        }
    }

    fn write<T>(&self, change: impl FnOnce(&mut RaftLog<WalTypes>) -> io::Result<T>) -> io::Result<()> {
        change(&mut self.inner.wal.write()).map(drop).map_err(|error| failed(&self.inner.path, &error))
    }

    /// Starts a sync of all that `wal` holds. `then` is called once that is durable, and noted in `log-end`.
    fn start_sync(
        &self,
        wal: &mut RaftLog<WalTypes>,
        then: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        let (end_file, end) = (Arc::clone(&self.inner.end_file), end_of(wal));
        let synced = move |result: io::Result<()>| then(result.inspect(|()| end_file.advance(end)));
        wal.flush(true, Some(Synced(Box::new(synced))))
    }

    async fn sync(&self) -> io::Result<()> {
        let (sender, synced) = oneshot::channel();
        self.write(|wal| self.start_sync(wal, move |result| drop(sender.send(result))))?;
        synced.await.map_err(io::Error::other).flatten().map_err(|error| failed(&self.inner.path, &error))
    }

    /// Entries near the end are in raft-log's cache. Those for a node that is catching up may have to come from disk.
    async fn read_page(&self, from: u64, to: u64) -> io::Result<Vec<EntryOf<Types>>> {
        if from + RECENT_ENTRIES >= end_of(&self.inner.wal.read()).entries {
            return self.read(from, to, APPEND_BYTES);
        }
        let log = self.clone();
        blocking(move || log.read(from, to, APPEND_BYTES)).await
    }

    fn read(&self, from: u64, to: u64, mut budget: u64) -> io::Result<Vec<EntryOf<Types>>> {
        let mut entries = Vec::new();
        for record in self.inner.wal.read().read(from, to.max(from)) {
            let (Packed(log_id), Packed(payload)) = record.map_err(|error| unreadable(&self.inner.path, &error))?;
            budget = budget.saturating_sub(size_of_payload(&payload));
            entries.push(openraft::Entry { log_id, payload });
            if budget == 0 {
                break;
            }
        }
        Ok(entries)
    }
}

fn first_index(wal: &RaftLog<WalTypes>) -> u64 {
    wal.log_state().purged().map_or(0, |id| id.0.index + 1)
}

fn end_of(wal: &RaftLog<WalTypes>) -> End {
    let state = wal.log_state();
    End {
        entries: state.last().map_or(0, |id| id.0.index + 1),
        vote_term: state.vote().map_or(0, |vote| vote.0.leader_id.term),
    }
}

fn failed(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("the log in {} failed: {error}", path.display()))
}

fn bounds(range: &impl RangeBounds<u64>) -> (u64, u64) {
    let from = match range.start_bound() {
        Bound::Included(&index) => index,
        Bound::Excluded(&index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let to = match range.end_bound() {
        Bound::Included(&index) => index.saturating_add(1),
        Bound::Excluded(&index) => index,
        Bound::Unbounded => u64::MAX,
    };
    (from, to)
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let (from, to) = bounds(&range);
        self.read(from, to, u64::MAX)
    }

    /// Reads as it goes, since a node that is catching up may be asked to apply gigabytes at once.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<EntryOf<Types>>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (log, (from, to)) = (self.clone(), bounds(&range));
        let pages = stream::try_unfold(from, move |next| {
            let log = log.clone();
            async move {
                let page = if next < to { log.read_page(next, to).await? } else { Vec::new() };
                let after = page.last().map(|last| last.log_id.index + 1);
                io::Result::Ok(after.map(|after| (stream::iter(page).map(Ok), after)))
            }
        });
        pages.try_flatten()
    }

    async fn limited_get_log_entries(&mut self, from: u64, to: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.read_page(from, to).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.inner.wal.read().log_state().vote().map(|vote| vote.0))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let wal = self.inner.wal.read();
        let state = wal.log_state();
        Ok(LogState { last_purged_log_id: state.purged().map(|id| id.0), last_log_id: state.last().map(|id| id.0) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(|wal| wal.save_vote(Packed(*vote)))?;
        self.sync().await
    }

    /// Not synced here; the next sync covers it. If it is lost, the node learns the commit index from a leader again.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.write(|wal| {
            let (known, last) = (wal.log_state().committed(), wal.log_state().last());
            // While a snapshot is being installed, the commit index is ahead of the log. Store it only if the log has
            // that entry.
            match committed.map(Packed) {
                Some(id) if known < Some(&id) && Some(&id) <= last && has_entry(wal, &id) => wal.commit(id).map(drop),
                _ => Ok(()),
            }
        })
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.inner.wal.read().log_state().committed().map(|id| id.0))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let records = entries.into_iter().map(|entry| {
            self.inner.appended_bytes.fetch_add(size_of_payload(&entry.payload), Ordering::Relaxed);
            (Packed(entry.log_id), Packed(entry.payload))
        });
        let (path, started) = (Arc::clone(&self.inner.path), Instant::now());
        let sync_seconds = self.inner.instruments.sync_seconds.clone();
        let synced = move |result: io::Result<()>| {
            sync_seconds.record(started.elapsed().as_secs_f64(), &[]);
            flushed.io_completed(result.map_err(|error| failed(&path, &error)));
        };
        self.write(|wal| {
            wal.append(records)?;
            self.start_sync(wal, synced)
        })
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let (first, end) = {
            let wal = self.inner.wal.read();
            (first_index(&wal), end_of(&wal))
        };
        let from = last.map_or(0, |id| id.index + 1).max(first);
        if from >= end.entries {
            return Ok(());
        }
        // `log-end` must never be ahead of the log. So lower it first, once no earlier sync can raise it again.
        self.sync().await?;
        let end_file = Arc::clone(&self.inner.end_file);
        let lowered = blocking(move || end_file.lower(End { entries: from, ..end })).await;
        lowered.map_err(|error| failed(&self.inner.path, &error))?;
        self.write(|wal| wal.truncate(from))?;
        // Otherwise a crash could bring back entries that this node has told the leader it dropped.
        self.sync().await
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        // raft-log deletes the purged files only after a sync.
        self.write(|wal| wal.purge(Packed(upto)).and_then(|_| wal.flush(true, None)))
    }
}

fn has_entry(wal: &RaftLog<WalTypes>, id: &Packed<LogId>) -> bool {
    wal.read(id.0.index, id.0.index + 1).next().is_some_and(|record| record.is_ok_and(|(found, _)| found == *id))
}

pub(crate) fn size_of_payload(payload: &Payload) -> u64 {
    const FRAMING: u64 = 160;
    match payload {
        EntryPayload::Normal(proposal) => FRAMING + proposal.command.len() as u64,
        _ => FRAMING,
    }
}

#[cfg(test)]
mod tests {
    use openraft::{impls::leader_id_adv::LeaderId, storage::RaftLogStorageExt};

    use super::*;

    fn open(directory: &Path) -> io::Result<Log> {
        Log::open(&directory.join("log"), 1 << 10, Instruments::new())
    }

    fn id(index: u64) -> LogId {
        LogId::new(LeaderId { term: 1, node_id: NodeId::default() }, index)
    }

    async fn with_entries(directory: &Path, count: u64) -> Log {
        let mut log = open(directory).unwrap();
        let entries = (0..count).map(|index| openraft::Entry { log_id: id(index), payload: EntryPayload::Blank });
        log.blocking_append(entries).await.unwrap();
        log
    }

    fn files(directory: &Path) -> Vec<PathBuf> {
        let paths = fs::read_dir(directory.join("log")).unwrap().map(|entry| entry.unwrap().path());
        let mut files: Vec<_> = paths.filter(|path| path.extension().is_some_and(|kind| kind == "wal")).collect();
        files.sort();
        files
    }

    fn refusal(directory: &Path) -> String {
        open(directory).err().unwrap().to_string()
    }

    #[tokio::test]
    async fn a_truncation_is_synced_before_it_returns() {
        let (folder, after_crash) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let mut log = with_entries(folder.path(), 5).await;
        log.truncate_after(Some(id(1))).await.unwrap();

        fs::create_dir(after_crash.path().join("log")).unwrap();
        for file in files(folder.path()).into_iter().chain([folder.path().join("log-end")]) {
            fs::copy(&file, after_crash.path().join(file.strip_prefix(folder.path()).unwrap())).unwrap();
        }
        assert_eq!(open(after_crash.path()).unwrap().get_log_state().await.unwrap().last_log_id, Some(id(1)));
    }

    #[tokio::test]
    async fn a_log_that_lost_a_synced_entry_or_vote_is_refused_until_log_end_is_deleted() {
        for loses_vote in [false, true] {
            let folder = tempfile::tempdir().unwrap();
            let mut log = with_entries(folder.path(), 3).await;
            if loses_vote {
                log.save_vote(&Vote::new(2, NodeId::default())).await.unwrap();
            }
            drop(log);
            let newest = fs::File::options().write(true).open(files(folder.path()).pop().unwrap()).unwrap();
            newest.set_len(newest.metadata().unwrap().len() - 1).unwrap();
            assert!(refusal(folder.path()).contains("log is damaged (its newest file"));
            fs::remove_file(folder.path().join("log-end")).unwrap();
            assert!(open(folder.path()).is_ok());
        }
    }

    #[tokio::test]
    async fn a_log_must_begin_where_it_was_purged_and_the_store_must_reach_that_far() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = with_entries(folder.path(), 100).await;
        log.purge(id(1)).await.unwrap();
        log.sync().await.unwrap();
        assert!(log.check_follows_on(2, PathBuf::new).is_ok());
        assert!(log.check_follows_on(1, || "store".into()).unwrap_err().to_string().starts_with("store is damaged"));
        drop(log);
        fs::remove_file(&files(folder.path())[0]).unwrap();
        assert!(refusal(folder.path()).contains("log is damaged (its oldest file"));
    }

    #[tokio::test]
    async fn writes_that_wait_behind_a_sync_share_the_next() {
        let folder = tempfile::tempdir().unwrap();
        let log = open(folder.path()).unwrap();
        let (hold, held) = std::sync::mpsc::channel::<()>();
        let slow = Synced(Box::new(move |_| held.iter().for_each(drop)));
        log.write(|wal| wal.flush(true, Some(slow))).unwrap();
        (0..100).for_each(|_| log.write(|wal| wal.flush(true, None)).unwrap());
        drop(hold);
        log.sync().await.unwrap();
        let counts = log.inner.wal.read().stat().flush_metrics;
        assert!(counts.write_request_count > 100 && counts.sync_batch_count < 90, "{counts:?}");
    }
}
