/* Inside kv/table: an open table, and reading its frames. Gets and cursors share these. */
#pragma once

#include "kv/table/restore.h"

enum { MIN_AHEAD_BYTES = 16 * KIB, MAX_AHEAD_BYTES = 256 * KIB }; /* for cursors */

struct table {
    const struct table_env *env;
    struct table_info info;
    struct table_handle handle;
    _Atomic uint32_t reported_offset; /* of the last damage, which is not reported twice in a row */
    atomic_bool last_get_was_in_vain; /* threads may race on this, which costs only speed */
    struct sketch sketch;
    struct key_gap gap;
    uint8_t keys[];
};

static inline struct cache_key table_cache_key(const struct table *table, uint32_t offset)
{
    return (struct cache_key){.file = table->info.number, .offset = offset};
}

/* The part of a file that was read last. All zero is an empty one. In an encrypted store, `bytes`
 * has as much room again after its `capacity`, for the plain payloads. */
struct read_buffer {
    uint8_t *bytes;
    size_t capacity;
    const struct table *table;
    uint64_t start, end;
    uint64_t ahead_bytes; /* to read beyond what is asked for */
};

/* Says that a frame has a good checksum but bad contents, and returns -EIO. */
int table_report_malformed(struct table *table, uint32_t offset);

/* Reads a frame past the cache. The payload lasts until the buffer is used again. */
int table_read_frame(struct table *table, struct read_buffer *buffer, struct frame_place place,
                     enum frame_type type, struct slice *payload_out);

/* Gives a reference to the frame's payload in the cache, reading it from the host if need be.
 * `buffer` may be NULL. */
int table_get_frame(struct table *table, struct read_buffer *buffer, struct frame_place place,
                    enum frame_type type, struct cache_block **block_out);

/* As table_get_frame(), for the top index. The indexes lie just before it, so if they are small,
 * the same read brings them all. */
int table_get_top(struct table *table, struct cache_block **block_out);

/* As table_get_frame(), after a miss. The same read brings `region`, a series of frames that
 * includes this one. A fault in the others does not fail it. */
int table_load_with_region(struct table *table, struct frame_place region, struct frame_place place,
                           enum frame_type type, struct cache_block **block_out);
