/* Inside kv: tables, the sorted files that never change. A table is at most one unit long, and may
 * have several versions of a key. Its checksums cover the store's salt, the file number and the
 * offset, so that stale bytes from another file fail them; for that, a file number must never be
 * used twice. A reader that meets damage has the table healed, if the store has a replica.
 * Failing that it gets -EIO, and a message says where the damage is. */
#pragma once

#include "kv/util/cache.h"
#include "kv/util/entry.h"
#include "kv/util/sketch.h"

struct healer;

/* What all tables of a store share. It must outlive them. */
struct table_env {
    struct io *io;
    struct space *space; /* only writers use it */
    struct cache *cache;
    uint64_t salt, unit_bytes;
    struct healer *healer; /* may be NULL */
};

/* ---- Describing ---- */

enum table_kind {
    TABLE_KEYS,
    TABLE_DISCARDS, /* part of a discard run: its entries are ranges of the log; no filter */
    TABLE_KINDS,
};

/* The first KV_COUNTERS are the user's, and the rest the engine's. */
enum { CHECKPOINT_COUNTERS = KV_COUNTERS + 4 };

enum {
    /* The bytes in the log that are in use: blobs that were not dropped, and values that some
     * entry, even a shadowed one, still points at. */
    COUNTER_VALUE_BYTES = KV_COUNTERS,
    /* The tag of the hot records that complete the checkpoint, or 0 if the tables have every key.
     */
    COUNTER_HOT_TAG,
};

/* Where replay starts, with the sequence number and the counters that the batches before that point
 * left. */
struct checkpoint {
    struct vlog_point replay;
    uint64_t last_seq;
    uint64_t counters[CHECKPOINT_COUNTERS];
};

/* What a manifest must keep of a table. The table's header repeats it. */
struct table_info {
    /* Chosen by the writer's caller. */
    enum table_kind kind;
    uint64_t number; /* not 0 */
    unsigned level;  /* below KV_LEVELS */
    uint64_t run;    /* shared by the outputs of one flush or compaction */

    /* Found by the writer. */
    uint32_t filter_offset, index_offset, size_bytes;
    uint32_t top_offset; /* of the top index; 0 if the table has only one partition */
    /* Random in an encrypted store, and otherwise 0. It tells the table from the one that has its
     * number in another written copy of the store. */
    uint64_t edition;
    uint64_t entries, tombstones;
    uint64_t old_versions;    /* entries that follow one of the same key */
    uint64_t kept_tombstones; /* tombstones that an older version of the same key follows */
    uint64_t min_seq, max_seq;
    struct slice first_key, last_key;
};

/* The tombstones that have no older version behind them in this table. Compaction can drop these
 * once no older run has their keys. */
static inline uint64_t table_loose_tombstones(const struct table_info *info)
{
    return info->tombstones - info->kept_tombstones;
}

/* Decoding sets `in->bad` for values that the encoder would never write. The keys point into
 * `in`. */
void table_info_encode(struct buf *out, const struct table_info *info);
void table_info_decode(struct reader *in, struct table_info *info_out);
void checkpoint_encode(struct buf *out, const struct checkpoint *checkpoint);
void checkpoint_decode(struct reader *in, struct checkpoint *checkpoint_out);

struct table_name {
    char text[IO_NAME_MAX];
};

struct table_name table_name(enum table_kind kind, uint64_t number);

/* False for a name that table_name() does not make. */
bool table_parse_name(const char *name, enum table_kind *kind_out, uint64_t *number_out);

/* ---- Reading; thread-safe ---- */

struct table;

/* Copies `info` with its keys. The file is not touched until it is first read. */
int table_open(const struct table_env *env, const struct table_info *info,
               struct table **table_out);
void table_close(struct table *table); /* takes NULL; the file stays */

const struct table_info *table_info(const struct table *table);

/* For a caller who has found the file damaged. Returns as restore_table(). */
int table_heal(struct table *table);

/* A sketch of the table's keys. It is not stored: the table's writer fills it in, so it is empty
 * for a table that was written before the store was opened. */
struct sketch *table_sketch(struct table *table);

/* A table has no key whose key_word() lies strictly between these. */
struct key_gap {
    uint64_t after, before;
};

/* For the table's writer, before anyone reads the table. The last table of each run reaches from
 * its users' keys up to GC's, and a get of any newer key would otherwise probe them all. */
void table_set_gap(struct table *table, struct key_gap gap);

/* Looks up a version of a key. Returns 1 if there is one, even a tombstone, 0 if not, or an error.
 * An inline value replaces the contents of `value_out`, and the entry points there. */
int table_get(struct table *table, const struct lookup *lookup, struct entry *entry_out,
              struct buf *value_out);

/* False if the table surely has no version of the key. It reads no data, and an error gives
 * true. */
bool table_may_contain(struct table *table, const struct lookup *lookup);

enum table_access {
    TABLE_CACHED,   /* reads further ahead the longer it moves forward */
    TABLE_STREAMED, /* for compaction: reads 256 KiB at a time, and caches no data */
};

/* One cursor over tables that are in key order and share no key. It borrows the array and the
 * tables, and reads nothing until the first seek. */
int table_cursor_new(struct table *const *tables, size_t count, enum table_access access,
                     struct cursor **cursor_out);

/* Says that about this many entries will be read after the next seek, so that the cursor reads
 * their blocks from the host at once. */
void table_cursor_expect(struct cursor *cursor, uint64_t entries);

/* Appends all the ranges in a table of kind TABLE_DISCARDS, in address order. */
int table_read_ranges(struct table *table, struct range_list *ranges);

/* ---- Writing; not thread-safe ---- */

/* Builds one table after another in memory. */
struct table_writer;

int table_writer_new(const struct table_env *env, enum table_kind kind,
                     struct table_writer **writer_out);
void table_writer_free(struct table_writer *writer); /* takes NULL */

/* Sets the class under which the writer asks for room for its tables. It starts as SPACE_FLUSH. */
void table_writer_set_class(struct table_writer *writer, enum space_class class);

/* Copies an entry. Adds nothing and returns -EFBIG if the table is full, which an empty one never
 * is, or -EINVAL unless it comes strictly after the one before. After -ENOMEM the table is lost. */
int table_writer_add(struct table_writer *writer, const struct entry *entry);

/* The same for a table of kind TABLE_DISCARDS. Ranges must not be empty, and must ascend without
 * overlapping. `list` is the deadlist that they are bound for, or 0. It must be the same for a
 * whole table, and is stored as each entry's sequence number. */
int table_writer_add_range(struct table_writer *writer, struct vlog_range range, uint64_t list);

/* True if so many more entries, with so many bytes of keys and values, surely fit. */
bool table_writer_has_room(const struct table_writer *writer, size_t entries, size_t bytes);

/* About how long the table is so far; 0 if it has no entry. */
uint64_t table_writer_bytes(const struct table_writer *writer);

/* Writes the table, which must have an entry, to a new file, trims and syncs that, and opens it.
 * The caller must sync the directory. Only `number`, `level` and `run` are read from `label`. On an
 * error it removes the file if it can. Either way the writer is empty again. */
int table_writer_finish(struct table_writer *writer, const struct table_info *label,
                        const struct checkpoint *checkpoint, struct table **table_out);
