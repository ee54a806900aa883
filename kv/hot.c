/* Choosing hot keys, and the codec of their records. A key's heat is the number of its versions in
 * the stage. One that was kept starts again from 1, so it goes to a table unless it changes again.
 */
#include "kv/hot.h"

#include <errno.h>

enum {
    HEAT_MIN = 2,
    HEAT_MAX = 63,
    VALUE_MAX_BYTES = 4 * KIB,
    RECORD_TARGET_BYTES = 32 * KIB, /* well within the least that the log takes in one entry */
    RECORD_MARK = 0,                /* where a batch has its sequence number, which is never 0 */
};

/* ---- Choosing ---- */

/* Passes a key's versions, and returns its heat, or 0 if it cannot be kept. */
static unsigned pass_key(struct cursor *cursor, struct entry *newest_out)
{
    uint64_t versions = 0;
    *newest_out = cursor->entry; /* its bytes last as long as the store */
    do
        versions += 1U + cursor->entry.absorbed;
    while (cursor_next(cursor) && slice_equal(cursor->entry.key, newest_out->key));

    if (newest_out->kind != ENTRY_INLINE || newest_out->value.len > VALUE_MAX_BYTES)
        return 0;
    newest_out->absorbed = 0;
    newest_out->pointer.addr = 0; /* that copy dies with the flush */
    return (unsigned)min_u64(versions, HEAT_MAX);
}

/* Keys that are hotter than `heat` are kept, and `room_bytes` of those that are just as hot. */
struct threshold {
    unsigned heat;
    uint64_t room_bytes;
};

static struct threshold find_threshold(struct cursor *cursor, uint64_t most_bytes)
{
    uint64_t bytes_by_heat[HEAT_MAX + 1] = {0};
    for (cursor_seek(cursor, slice_of(NULL, 0)); cursor->valid;) {
        struct entry newest;
        unsigned heat = pass_key(cursor, &newest);
        bytes_by_heat[heat] += flat_entry_bytes(&newest);
    }
    struct threshold threshold = {HEAT_MAX, most_bytes};
    while (threshold.heat > HEAT_MIN && bytes_by_heat[threshold.heat] <= threshold.room_bytes)
        threshold.room_bytes -= bytes_by_heat[threshold.heat--];
    return threshold;
}

static int copy_hot(struct cursor *cursor, struct threshold threshold, struct flat *hot)
{
    bool has_left_one = false;
    int err = 0;
    for (cursor_seek(cursor, slice_of(NULL, 0)); !err && cursor->valid;) {
        struct entry newest;
        unsigned heat = pass_key(cursor, &newest);
        bool is_hot = heat > threshold.heat;
        if (heat == threshold.heat && flat_entry_bytes(&newest) <= threshold.room_bytes) {
            threshold.room_bytes -= flat_entry_bytes(&newest);
            is_hot = true;
        }
        if (is_hot && has_left_one)
            err = flat_add(hot, &newest);
        has_left_one |= newest.kind != ENTRY_TOMBSTONE;
    }
    return err ?: flat_finish(hot);
}

int hot_choose(const struct memstore *store, uint64_t most_bytes, struct flat **hot_out)
{
    struct cursor *cursor = NULL;
    struct flat *hot = NULL;
    int err = memstore_cursor_new(store, &cursor)
                  ?: flat_new(most_bytes, FLAT_ALL_VERSIONS, &hot)
                  ?: copy_hot(cursor, find_threshold(cursor, most_bytes), hot);
    cursor_free(cursor);
    if (err || !flat_bytes(hot)) {
        flat_unref(hot);
        hot = NULL;
    }
    *hot_out = hot;
    return err;
}

/* ---- Records ---- */

/* Takes entries from the cursor until the record is long enough. */
static int encode_record(struct cursor *cursor, uint64_t tag, struct buf *record)
{
    struct block_builder block = {.restart_interval = UINT16_MAX};
    do
        block_builder_add(&block, &cursor->entry);
    while (cursor_next(cursor) && block_builder_bytes(&block) < RECORD_TARGET_BYTES);

    buf_clear(record);
    buf_put_u8(record, RECORD_MARK);
    buf_put_varint(record, tag);
    buf_put_u8(record, !cursor->valid);
    block_builder_finish(&block, record);
    block_builder_free(&block);
    return record->failed ? -ENOMEM : 0;
}

int hot_log(struct vlog *log, const struct flat *hot, uint64_t tag, uint64_t *logged_bytes)
{
    struct cursor *cursor;
    int err = flat_cursor_new(hot, &cursor);
    if (err)
        return err;

    struct buf record = {0};
    for (cursor_seek(cursor, slice_of(NULL, 0)); !err && cursor->valid;) {
        err = encode_record(cursor, tag, &record);
        if (!err)
            err = vlog_append(log, &(struct vlog_entry){.batch = buf_slice(&record)}, SPACE_WRITE);
        *logged_bytes += err ? 0 : record.len;
    }
    buf_free(&record);
    cursor_free(cursor);
    return err;
}

bool hot_is_record(struct slice bytes)
{
    return bytes.len && bytes.data[0] == RECORD_MARK;
}

struct hot_reader hot_reader_of(const struct checkpoint *from,
                                int (*visit)(void *context, const struct entry *entry),
                                void *context)
{
    return (struct hot_reader){.awaited_tag = from->counters[COUNTER_HOT_TAG],
                               .last_seq = from->last_seq,
                               .visit = visit,
                               .context = context};
}

int hot_read(struct hot_reader *reader, struct slice record)
{
    struct reader in = reader_of(record);
    take_u8(&in);
    uint64_t tag = take_varint(&in);
    bool is_last = take_at_most(&in, 1);
    if (in.bad || !tag)
        return -EUCLEAN;
    if (tag != reader->awaited_tag)
        return 0;

    const struct entry *entry = &reader->block.entry;
    int found = block_continue(&reader->block, in.rest);
    for (; found > 0; found = block_next(&reader->block)) {
        if (entry->kind != ENTRY_INLINE || entry->seq > reader->last_seq)
            return -EUCLEAN;
        int err = reader->visit ? reader->visit(reader->context, entry) : 0;
        if (err)
            return err;
    }
    if (found < 0)
        return -EUCLEAN;
    if (is_last)
        reader->awaited_tag = 0;
    return 0;
}
