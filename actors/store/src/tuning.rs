//! The sizes and options that fjall is given.

use std::sync::Arc;

use fjall::{
    CompressionType, KeyspaceCreateOptions, KvSeparationOptions,
    compaction::Leveled,
    config::{
        BloomConstructionPolicy, CompressionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
    },
};

use crate::Space;

pub(crate) const CACHE_BYTES: u64 = 48 << 20;
/// The smallest limit on its journals that fjall allows. It bounds what a restart must replay.
pub(crate) const JOURNAL_BYTES: u64 = 64 << 20;
const MEMTABLE_BYTES: u64 = 8 << 20;
/// Tables in `Space::Runs` are small for two reasons. The Raft log's writes wait while the disk syncs or deletes a
/// table. And once old rows are being deleted, each flush spans the whole key range, so compacting it rewrites the
/// whole next level, which holds four tables.
const RUNS_TABLE_BYTES: u64 = 2 << 20;
/// A row this large goes to a blob file, and its table holds only its place there. In a table, each read of a row beside
/// it would decompress it, and each compaction rewrite it. fjall fixes this when it creates a keyspace.
const LARGE_ROW_BYTES: u32 = 64 << 10;
/// fjall's first worker spins on compaction requests while all the others are busy, so have spare ones.
pub(crate) const WORKERS: usize = 4;

pub(crate) fn bloom_policy() -> FilterPolicy {
    FilterPolicy::all(FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(12.0)))
}

pub(crate) fn options(space: Space) -> KeyspaceCreateOptions {
    // A merge rewrites a blob file with any deleted row in it, or an erased row could stay on disk for good.
    let blobs = KvSeparationOptions::default()
        .separation_threshold(LARGE_ROW_BYTES)
        .staleness_threshold(f32::MIN_POSITIVE)
        .age_cutoff(1.0);
    let options = KeyspaceCreateOptions::default()
        .max_memtable_size(MEMTABLE_BYTES)
        .with_kv_separation(Some(blobs))
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
        // Nothing that grows with the data stays in memory; it all goes through the bounded cache.
        .index_block_pinning_policy(PinningPolicy::new([true, false]))
        .filter_block_pinning_policy(PinningPolicy::new([true, false]))
        .index_block_partitioning_policy(PartitioningPolicy::new([false, true]));
    match space {
        // Nearly every look-up misses, and hashes do not compress.
        Space::Lookups => options
            .max_memtable_size(2 * MEMTABLE_BYTES)
            .filter_policy(bloom_policy())
            // Partitioned, because a Bloom filter of several megabytes fits in no shard of the cache, and would be read
            // from disk for every look-up.
            .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
            .data_block_compression_policy(CompressionPolicy::all(CompressionType::None)),
        // No Bloom filters: rows are read by range, or by a key that the tables' key ranges already locate.
        Space::Runs => options
            .filter_policy(FilterPolicy::disabled())
            .compaction_strategy(Arc::new(Leveled::default().with_table_target_size(RUNS_TABLE_BYTES))),
        Space::Steps | Space::Indexes | Space::Segments => options.filter_policy(FilterPolicy::disabled()),
        Space::Catalog | Space::Documents | Space::Queues => options.filter_policy(bloom_policy()),
    }
}
