/* LevelDB. Half of the memory is two memtables and half is the block cache; its indexes and filters
 * come on top. It has no direct I/O, so it is made to read its tables instead of mapping them, and
 * each tick drops them from the host's cache. It keeps the host's read-ahead, and whatever it has
 * read or written since the last tick: both favour it. */
#include <dirent.h>
#include <fcntl.h>
#include <leveldb/c.h>
#include <unistd.h>

#include "tests/bench/kv/engine.h"
#include "tests/bench/kv/must.h"

enum { OPEN_FILES = 1000 };

/* Only the static library shows this, which is leveldb::EnvPosixTestHelper::SetReadOnlyMMapLimit.
 */
void leveldb_limit_maps(int limit) __asm__(
    "_ZN7leveldb18EnvPosixTestHelper20SetReadOnlyMMapLimitEi");

/* The options can be shared, so the store serves as every client. */
struct client {
    leveldb_t *db;
    leveldb_cache_t *cache;
    leveldb_filterpolicy_t *filter;
    leveldb_readoptions_t *read;
    leveldb_writeoptions_t *write, *synced_write;
    DIR *dir;
};

static void check(const char *error)
{
    if (error)
        errx(EXIT_FAILURE, "LevelDB: %s", error);
}

static void *store_open(const struct engine_config *config)
{
    struct client *store = must_allocate(sizeof *store);
    char *error = NULL;

    leveldb_limit_maps(0);
    leveldb_options_t *options = leveldb_options_create();
    store->cache = leveldb_cache_create_lru(config->memory_bytes / 2);
    store->filter = leveldb_filterpolicy_create_bloom(ENGINE_BLOOM_BITS);
    leveldb_options_set_create_if_missing(options, true);
    leveldb_options_set_compression(options, leveldb_no_compression);
    leveldb_options_set_write_buffer_size(options, config->memory_bytes / 4);
    leveldb_options_set_max_file_size(options, config->memory_bytes / 8);
    leveldb_options_set_max_open_files(options, OPEN_FILES);
    leveldb_options_set_cache(options, store->cache);
    leveldb_options_set_filter_policy(options, store->filter);
    store->db = leveldb_open(options, config->dir, &error);
    check(error);
    leveldb_options_destroy(options);

    store->read = leveldb_readoptions_create();
    leveldb_readoptions_set_verify_checksums(store->read, true);
    store->write = leveldb_writeoptions_create();
    store->synced_write = leveldb_writeoptions_create();
    leveldb_writeoptions_set_sync(store->synced_write, true);
    store->dir = opendir(config->dir);
    if (!store->dir)
        err(EXIT_FAILURE, "%s", config->dir);
    return store;
}

static void store_close(void *opaque)
{
    struct client *store = opaque;

    leveldb_close(store->db);
    leveldb_cache_destroy(store->cache);
    leveldb_filterpolicy_destroy(store->filter);
    leveldb_readoptions_destroy(store->read);
    leveldb_writeoptions_destroy(store->write);
    leveldb_writeoptions_destroy(store->synced_write);
    closedir(store->dir);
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

    leveldb_put(client->db, client->write, (const char *)key.data, key.len,
                (const char *)value.data, value.len, &error);
    check(error);
}

static bool get(struct client *client, struct slice key, engine_visit *visit)
{
    char *error = NULL;
    size_t len;
    char *value =
        leveldb_get(client->db, client->read, (const char *)key.data, key.len, &len, &error);

    check(error);
    if (!value)
        return false;
    visit(key, slice_of(value, len));
    leveldb_free(value);
    return true;
}

static void scan(struct client *client, struct slice from, unsigned count, engine_visit *visit)
{
    leveldb_iterator_t *iter = leveldb_create_iterator(client->db, client->read);
    char *error = NULL;

    leveldb_iter_seek(iter, (const char *)from.data, from.len);
    while (leveldb_iter_valid(iter)) {
        size_t key_len, value_len;
        const char *key = leveldb_iter_key(iter, &key_len);
        const char *value = leveldb_iter_value(iter, &value_len);
        visit(slice_of(key, key_len), slice_of(value, value_len));
        if (--count == 0)
            break;
        leveldb_iter_next(iter);
    }
    leveldb_iter_get_error(iter, &error);
    check(error);
    leveldb_iter_destroy(iter);
}

/* Compacting a range that holds no key only flushes the memtable. */
static void flush(void *opaque)
{
    struct client *store = opaque;

    leveldb_compact_range(store->db, "~", 1, "~", 1);
}

static void sync_log(struct client *store)
{
    leveldb_writebatch_t *empty = leveldb_writebatch_create();
    char *error = NULL;

    leveldb_write(store->db, store->synced_write, empty, &error);
    check(error);
    leveldb_writebatch_destroy(empty);
}

static void drop_tables_from_host_cache(DIR *dir)
{
    rewinddir(dir);
    for (const struct dirent *entry; (entry = readdir(dir));) {
        int fd = strstr(entry->d_name, ".ldb") ? openat(dirfd(dir), entry->d_name, O_RDONLY) : -1;
        if (fd < 0)
            continue; /* no table, or compacted away meanwhile */
        if (posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED))
            errx(EXIT_FAILURE, "cannot drop %s from the host's cache", entry->d_name);
        close(fd);
    }
}

static void tick(void *opaque, bool is_sync_due)
{
    struct client *store = opaque;

    drop_tables_from_host_cache(store->dir);
    if (is_sync_due)
        sync_log(store);
}

const struct engine LEVELDB = {
    .name = "leveldb",
    .open = store_open,
    .close = store_close,
    .attach = attach,
    .detach = detach,
    .put = put,
    .get = get,
    .scan = scan,
    .flush = flush,
    .tick = tick,
};
