/* RocksDB, plain and with blob files. Half of the memory is two memtables, and half is one cache
 * for blocks, indexes, filters and blobs. Tables and blobs bypass the host's cache. Like ours, its
 * log gathers in the process between syncs. */
#include <rocksdb/c.h>

#include "tests/bench/kv/engine.h"
#include "tests/bench/kv/must.h"

enum { MIN_BLOB_BYTES = 512, BACKGROUND_JOBS = 4, LEVEL0_FILES = 4 };

/* The options can be shared, so the store serves as every client. */
struct client {
    rocksdb_t *db;
    rocksdb_readoptions_t *read;
    rocksdb_writeoptions_t *write;
};

static void check(const char *error)
{
    if (error)
        errx(EXIT_FAILURE, "RocksDB: %s", error);
}

static void set_tables(rocksdb_options_t *options, rocksdb_cache_t *cache)
{
    rocksdb_block_based_table_options_t *table = rocksdb_block_based_options_create();

    rocksdb_block_based_options_set_block_cache(table, cache);
    rocksdb_block_based_options_set_filter_policy(
        table, rocksdb_filterpolicy_create_bloom_full(ENGINE_BLOOM_BITS));
    rocksdb_block_based_options_set_cache_index_and_filter_blocks(table, true);
    rocksdb_block_based_options_set_cache_index_and_filter_blocks_with_high_priority(table, true);
    rocksdb_block_based_options_set_pin_l0_filter_and_index_blocks_in_cache(table, true);
    rocksdb_options_set_block_based_table_factory(options, table);
    rocksdb_block_based_options_destroy(table);
}

static void set_tree(rocksdb_options_t *options, uint64_t memtable_bytes)
{
    rocksdb_options_set_create_if_missing(options, true);
    rocksdb_options_set_compression(options, rocksdb_no_compression);
    rocksdb_options_set_write_buffer_size(options, memtable_bytes);
    rocksdb_options_set_max_write_buffer_number(options, 2);
    rocksdb_options_set_target_file_size_base(options, memtable_bytes);
    rocksdb_options_set_level0_file_num_compaction_trigger(options, LEVEL0_FILES);
    rocksdb_options_set_max_bytes_for_level_base(options, LEVEL0_FILES * memtable_bytes);
    rocksdb_options_set_level_compaction_dynamic_level_bytes(options, true);
    rocksdb_options_set_max_background_jobs(options, BACKGROUND_JOBS);
    rocksdb_options_set_use_direct_reads(options, true);
    rocksdb_options_set_use_direct_io_for_flush_and_compaction(options, true);
    rocksdb_options_compaction_readahead_size(options, 2 * MIB);
    rocksdb_options_set_manual_wal_flush(options, true);
}

static void set_blobs(rocksdb_options_t *options, rocksdb_cache_t *cache)
{
    rocksdb_options_set_enable_blob_files(options, true);
    rocksdb_options_set_min_blob_size(options, MIN_BLOB_BYTES);
    rocksdb_options_set_enable_blob_gc(options, true);
    rocksdb_options_set_blob_compaction_readahead_size(options, 2 * MIB);
    rocksdb_options_set_blob_cache(options, cache);
}

static void *open_with(const struct engine_config *config, bool has_blobs)
{
    struct client *store = must_allocate(sizeof *store);
    rocksdb_options_t *options = rocksdb_options_create();
    rocksdb_cache_t *cache = rocksdb_cache_create_lru(config->memory_bytes / 2);
    char *error = NULL;

    set_tree(options, config->memory_bytes / 4);
    set_tables(options, cache);
    if (has_blobs)
        set_blobs(options, cache);
    store->db = rocksdb_open(options, config->dir, &error);
    check(error);
    store->read = rocksdb_readoptions_create();
    store->write = rocksdb_writeoptions_create();
    rocksdb_cache_destroy(cache);
    rocksdb_options_destroy(options);
    return store;
}

static void *open_plain(const struct engine_config *config)
{
    return open_with(config, false);
}

static void *open_with_blobs(const struct engine_config *config)
{
    return open_with(config, true);
}

static void store_close(void *opaque)
{
    struct client *store = opaque;

    rocksdb_close(store->db);
    rocksdb_readoptions_destroy(store->read);
    rocksdb_writeoptions_destroy(store->write);
    free(store);
}

static struct client *attach(void *store)
{
    return store;
}

static void detach(struct client *client)
{
    (void)client;
}

static void put(struct client *client, struct slice key, struct slice value)
{
    char *error = NULL;

    rocksdb_put(client->db, client->write, (const char *)key.data, key.len,
                (const char *)value.data, value.len, &error);
    check(error);
}

static bool get(struct client *client, struct slice key, engine_visit *visit)
{
    char *error = NULL;
    size_t len;
    rocksdb_pinnableslice_t *pinned =
        rocksdb_get_pinned(client->db, client->read, (const char *)key.data, key.len, &error);

    check(error);
    if (!pinned)
        return false;
    const char *value = rocksdb_pinnableslice_value(pinned, &len);
    visit(key, slice_of(value, len));
    rocksdb_pinnableslice_destroy(pinned);
    return true;
}

static void scan(struct client *client, struct slice from, unsigned count, engine_visit *visit)
{
    rocksdb_iterator_t *iter = rocksdb_create_iterator(client->db, client->read);
    char *error = NULL;

    rocksdb_iter_seek(iter, (const char *)from.data, from.len);
    while (rocksdb_iter_valid(iter)) {
        size_t key_len, value_len;
        const char *key = rocksdb_iter_key(iter, &key_len);
        const char *value = rocksdb_iter_value(iter, &value_len);
        visit(slice_of(key, key_len), slice_of(value, value_len));
        if (--count == 0)
            break;
        rocksdb_iter_next(iter);
    }
    rocksdb_iter_get_error(iter, &error);
    check(error);
    rocksdb_iter_destroy(iter);
}

static void flush(void *opaque)
{
    struct client *store = opaque;
    rocksdb_flushoptions_t *options = rocksdb_flushoptions_create();
    char *error = NULL;

    rocksdb_flush(store->db, options, &error);
    check(error);
    rocksdb_flushoptions_destroy(options);
}

static void tick(void *opaque, bool is_sync_due)
{
    struct client *store = opaque;
    char *error = NULL;

    if (is_sync_due)
        rocksdb_flush_wal(store->db, true, &error);
    check(error);
}

#define SHARED_CALLS                                                                  \
    .close = store_close, .attach = attach, .detach = detach, .put = put, .get = get, \
    .scan = scan, .flush = flush, .tick = tick

const struct engine ROCKSDB = {.name = "rocksdb", .open = open_plain, SHARED_CALLS};
const struct engine ROCKSDB_BLOBS = {.name = "blobdb", .open = open_with_blobs, SHARED_CALLS};
