/* Cursors over the tables of a run. They read further ahead the longer they move forward. */
#include <errno.h>
#include <stdlib.h>

#include "kv/table/block.h"
#include "kv/table/reading.h"

struct run_cursor {
    struct cursor base;
    struct table *const *tables;
    size_t count, at;
    enum table_access access;
    struct read_buffer buffer;
    uint64_t expected_entries; /* until the next seek */
    uint64_t expected_end;     /* where in the table those should end, or 0 once that is passed */
    struct cache_block *top_block, *index_block, *data_block; /* references, or NULL */
    struct frame_place index_place, data_place;
    struct block_reader top, index, data;
};

static struct run_cursor *run_of(struct cursor *cursor)
{
    return CONTAINER_OF(cursor, struct run_cursor, base);
}

/* Takes a reference to the current partition's index, and moves to the index entry of the first
 * block that may have `key`. */
static int enter_partition(struct run_cursor *run, struct slice key)
{
    struct table *table = run->tables[run->at];
    struct partition partition = table_only_partition(&table->info);
    if (run->top_block && !top_value_decode(run->top.entry.value, &table->info, &partition))
        return table_report_malformed(table, table->info.top_offset);

    run->index_place = partition.index;
    cache_release(run->index_block);
    int err = table_get_frame(table, NULL, partition.index, FRAME_INDEX, &run->index_block);
    if (!err && block_seek(&run->index, cache_bytes(run->index_block), key, SEQ_LATEST) <= 0)
        err = table_report_malformed(table, partition.index.offset);
    return err;
}

/* Enters the current table's first partition that may have `key`. */
static int enter_table(struct run_cursor *run, struct slice key)
{
    struct table *table = run->tables[run->at];
    cache_release(run->top_block);
    run->top_block = NULL;
    int err = table->info.top_offset ? table_get_top(table, &run->top_block) : 0;
    if (run->top_block && block_seek(&run->top, cache_bytes(run->top_block), key, SEQ_LATEST) <= 0)
        err = table_report_malformed(table, table->info.top_offset);
    return err ?: enter_partition(run, key);
}

/* Sizes the next read so that it ends with the entries that are expected. */
static void aim_read(struct run_cursor *run, const struct table_info *info)
{
    struct frame_place place = run->data_place;
    if (run->expected_entries)
        run->expected_end = (uint64_t)place.offset + place.len +
                            min_u64(run->expected_entries, info->entries) * info->filter_offset /
                                max_u64(info->entries, 1);
    run->expected_entries = 0;
    if (!run->expected_end)
        return;
    uint64_t left = less_or_zero(run->expected_end, place.offset);
    run->buffer.ahead_bytes = left ? min_u64(left, MAX_AHEAD_BYTES) : MIN_AHEAD_BYTES;
    if (!left)
        run->expected_end = 0;
}

/* Loads the block that the index points at, and seeks to `*key` in it. If `key` is NULL it goes to
 * the block's first entry, which must follow the last entry read. */
static int enter_block(struct run_cursor *run, const struct slice *key)
{
    struct table *table = run->tables[run->at];
    if (!index_value_decode(run->index.entry.value, &table->info, &run->data_place))
        return table_report_malformed(table, run->index_place.offset);

    struct slice block = {0};
    int err;
    if (run->access == TABLE_STREAMED) {
        err = table_read_frame(table, &run->buffer, run->data_place, FRAME_DATA, &block);
    } else {
        aim_read(run, &table->info);
        cache_release(run->data_block);
        err = table_get_frame(table, &run->buffer, run->data_place, FRAME_DATA, &run->data_block);
        if (!err)
            block = cache_bytes(run->data_block);
    }
    if (err)
        return err;
    int found =
        key ? block_seek(&run->data, block, *key, SEQ_LATEST) : block_continue(&run->data, block);
    return found > 0 ? 1 : table_report_malformed(table, run->data_place.offset);
}

static int next_block(struct run_cursor *run)
{
    struct table *table = run->tables[run->at];
    run->buffer.ahead_bytes = max_u64(run->buffer.ahead_bytes, MIN_AHEAD_BYTES);
    int found = block_next(&run->index);
    if (found)
        return found > 0 ? enter_block(run, NULL)
                         : table_report_malformed(table, run->index_place.offset);
    found = run->top_block ? block_next(&run->top) : 0;
    if (found < 0)
        return table_report_malformed(table, table->info.top_offset);
    if (found)
        return enter_partition(run, slice_of(NULL, 0)) ?: enter_block(run, NULL);
    if (++run->at == run->count)
        return 0;
    return enter_table(run, slice_of(NULL, 0)) ?: enter_block(run, NULL);
}

static void settle(struct run_cursor *run, int found)
{
    run->base.valid = found > 0;
    if (found > 0)
        run->base.entry = run->data.entry;
    else
        run->base.err = found;
}

/* The place of the first table whose last key is not below `key`, or `count`. */
static size_t table_search(struct table *const *tables, size_t count, struct slice key)
{
    size_t low = 0, high = count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (slice_compare(tables[middle]->info.last_key, key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static void run_seek(struct cursor *cursor, struct slice key)
{
    struct run_cursor *run = run_of(cursor);
    run->buffer.ahead_bytes = run->access == TABLE_STREAMED ? MAX_AHEAD_BYTES : 0;
    run->at = table_search(run->tables, run->count, key);
    settle(run, run->at == run->count ? 0 : enter_table(run, key) ?: enter_block(run, &key));
}

static void run_next(struct cursor *cursor)
{
    struct run_cursor *run = run_of(cursor);
    int found = block_next(&run->data);
    if (found < 0)
        found = table_report_malformed(run->tables[run->at], run->data_place.offset);
    settle(run, found ?: next_block(run));
}

static void run_free(struct cursor *cursor)
{
    struct run_cursor *run = run_of(cursor);
    cache_release(run->top_block);
    cache_release(run->index_block);
    cache_release(run->data_block);
    free(run->buffer.bytes);
    free(run);
}

int table_cursor_new(struct table *const *tables, size_t count, enum table_access access,
                     struct cursor **cursor_out)
{
    static const struct cursor_ops ops = {run_seek, run_next, run_free};
    struct run_cursor *run = malloc(sizeof *run);
    if (!run)
        return -ENOMEM;
    *run =
        (struct run_cursor){.base.ops = &ops, .tables = tables, .count = count, .access = access};
    *cursor_out = &run->base;
    return 0;
}

void table_cursor_expect(struct cursor *cursor, uint64_t entries)
{
    run_of(cursor)->expected_entries = entries;
}

int table_read_ranges(struct table *table, struct range_list *ranges)
{
    struct cursor *cursor;
    int err = table_cursor_new(&table, 1, TABLE_STREAMED, &cursor);
    if (err)
        return err;
    vlog_addr end = 0;
    for (cursor_seek(cursor, slice_of(NULL, 0)); cursor->valid; cursor_next(cursor)) {
        struct vlog_range range;
        if (!discard_entry_decode(&cursor->entry, &range) || range.addr < end) {
            err = table_report_malformed(table, run_of(cursor)->data_place.offset);
            break;
        }
        array_push(ranges, range);
        end = range.addr + range.len;
    }
    err = err ?: cursor->err;
    cursor_free(cursor);
    return !err && ranges->failed ? -ENOMEM : err;
}
