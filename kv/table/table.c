/* Reading tables: gets, and cursors over runs. An open table holds only its description. Its
 * filters, indexes and data come through the cache, which holds only what has passed its checksum.
 */
#include "kv/table/table.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "kv/table/block.h"
#include "kv/table/restore.h"
#include "kv/util/bloom.h"

enum { MIN_AHEAD_BYTES = 16 * KIB, MAX_AHEAD_BYTES = 256 * KIB }; /* for cursors */
enum { REGION_BYTES = 128 * KIB };          /* what gets read at once where they often miss */
enum { INDEXES_WITH_TOP_BYTES = 32 * KIB }; /* so much is read in one go with the top index */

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

static struct slice keep_key(uint8_t *room, struct slice key)
{
    if (key.len)
        memcpy(room, key.data, key.len);
    return slice_of(room, key.len);
}

int table_open(const struct table_env *env, const struct table_info *info, struct table **table_out)
{
    struct table *table = malloc(sizeof *table + info->first_key.len + info->last_key.len);
    if (!table)
        return -ENOMEM;
    *table = (struct table){.env = env, .info = *info};
    table->info.first_key = keep_key(table->keys, info->first_key);
    table->info.last_key = keep_key(table->keys + info->first_key.len, info->last_key);
    *table_out = table;
    return 0;
}

static struct cache_key key_at(const struct table *table, uint32_t offset)
{
    return (struct cache_key){.file = table->info.number, .offset = offset};
}

static void forget_partition(const struct table *table, struct partition partition)
{
    cache_forget(table->env->cache, key_at(table, partition.filter.offset));
    cache_forget(table->env->cache, key_at(table, partition.index.offset));
}

/* The cache would keep these long after their last use. If the top index has left it already, the
 * partitions are on their way out too. */
static void forget_partitions(const struct table *table)
{
    struct cache *cache = table->env->cache;
    struct cache_key key = key_at(table, table->info.top_offset);
    struct cache_block *top = cache_has_any_edition(cache, key) ? cache_find(cache, key) : NULL;
    if (!top)
        return;
    struct block_reader reader = {0};
    struct partition partition;
    for (int found = block_continue(&reader, cache_bytes(top)); found > 0;
         found = block_next(&reader))
        if (top_value_decode(reader.entry.value, &table->info, &partition))
            forget_partition(table, partition);
    cache_release(top);
    cache_forget(cache, key);
}

void table_close(struct table *table)
{
    if (!table)
        return;
    if (table->info.top_offset)
        forget_partitions(table);
    else
        forget_partition(table, table_only_partition(&table->info));
    table_handle_close(&table->handle);
    free(table);
}

const struct table_info *table_info(const struct table *table)
{
    return &table->info;
}

struct sketch *table_sketch(struct table *table)
{
    return &table->sketch;
}

void table_set_gap(struct table *table, struct key_gap gap)
{
    table->gap = gap;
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

/* ---- Frames from the host ---- */

static int report(struct table *table, uint32_t offset, const char *fault)
{
    if (atomic_exchange(&table->reported_offset, offset) != offset)
        msg_send(io_messages(table->env->io), MSG_ERROR,
                 "cannot read %s at byte %" PRIu32 ": %s; run fsck.shalefs",
                 table_name(table->info.kind, table->info.number).text, offset, fault);
    return -EIO;
}

static int report_malformed(struct table *table, uint32_t offset)
{
    return report(table, offset, "the block is malformed");
}

static int open_file(struct table *table, struct io_file **file_out)
{
    struct io_file *opened;
    *file_out = table->handle.file;
    if (*file_out)
        return 0;
    struct table_name name = table_name(table->info.kind, table->info.number);
    int err = io_open(table->env->io, name.text, IO_READ, &opened);
    if (!err && atomic_compare_exchange_strong(&table->handle.file, file_out, opened))
        *file_out = opened;
    else if (!err)
        io_close(opened);
    return err;
}

int table_heal(struct table *table)
{
    return restore_table(table->env, &table->info, &table->handle, (struct vlog_read){0});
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

static int read_buffer_fill(struct read_buffer *buffer, struct table *table,
                            struct frame_place place)
{
    uint64_t wanted_end = (uint64_t)place.offset + place.len;
    if (buffer->table == table && place.offset >= buffer->start && wanted_end <= buffer->end)
        return 0;

    uint64_t start = align_down(place.offset, IO_BLOCK);
    uint64_t ahead_end = min_u64(start + buffer->ahead_bytes, table->info.filter_offset);
    uint64_t end = align_up(max_u64(wanted_end, ahead_end), IO_BLOCK);
    buffer->table = NULL;
    if (!buffer->bytes || end - start > buffer->capacity) {
        free(buffer->bytes);
        buffer->capacity = end - start;
        buffer->bytes = io_alloc(buffer->capacity * (io_crypto(table->env->io) ? 2 : 1));
        if (!buffer->bytes)
            return -ENOMEM;
    }

    struct io_file *file;
    int err = open_file(table, &file) ?: io_read(file, buffer->bytes, end - start, start);
    if (err == -EIO && file && end - wanted_end >= IO_BLOCK) {
        end = align_up(wanted_end, IO_BLOCK); /* the bad sector may lie in the read-ahead */
        err = io_read(file, buffer->bytes, end - start, start);
    }
    if (err)
        return err;
    buffer->table = table;
    buffer->start = start;
    buffer->end = end;
    if (buffer->ahead_bytes)
        buffer->ahead_bytes = min_u64(buffer->ahead_bytes * 2, MAX_AHEAD_BYTES);
    return 0;
}

/* After a read of this place has failed or has given a bad frame: fills the buffer from a good copy
 * of the table. */
static int read_buffer_heal(struct read_buffer *buffer, struct table *table,
                            struct frame_place place)
{
    uint64_t start = buffer->table ? buffer->start : align_down(place.offset, IO_BLOCK);
    struct vlog_read part = {start, buffer->capacity, buffer->bytes, 0};

    int result = restore_table(table->env, &table->info, &table->handle, part);
    if (result < 0)
        return result;
    buffer->table = table;
    buffer->start = start;
    buffer->end = min_u64(start + part.len, align_up(table->info.size_bytes, IO_BLOCK));
    return 0;
}

/* Opens the frame that starts at `place`, in the buffer, and ends within it. Returns -EIO if it is
 * bad. */
static int open_frame(const struct table *table, const struct read_buffer *buffer,
                      struct frame_place place, enum frame_type type, struct slice *payload_out)
{
    const struct table_info *info = &table->info;
    uint8_t *frame = buffer->bytes + (place.offset - buffer->start);
    struct table_identity identity = {table->env->salt, info->number};
    if (!frame_open(slice_of(frame, place.len), place.offset, type, identity, payload_out))
        return -EIO;
    if (!io_crypto(table->env->io))
        return 0;
    return frame_decrypt(table->env->io, info->number, info->edition, payload_out,
                         frame + buffer->capacity);
}

static int read_frame(struct table *table, struct read_buffer *buffer, struct frame_place place,
                      enum frame_type type, struct slice *payload_out)
{
    int read_err = read_buffer_fill(buffer, table, place);
    int err = read_err ?: open_frame(table, buffer, place, type, payload_out);
    if (!err || err == -ENOMEM)
        return err;
    err = read_buffer_heal(buffer, table, place)
              ?: open_frame(table, buffer, place, type, payload_out);
    if (err != -EIO)
        return err;
    return report(table, place.offset, read_err ? strerror(-read_err) : "bad checksum");
}

static enum cache_worth worth_of(enum frame_type type)
{
    return type == FRAME_DATA ? CACHE_ORDINARY : CACHE_PRECIOUS;
}

static int load_frame(struct table *table, struct read_buffer *buffer, struct frame_place place,
                      enum frame_type type, struct cache_block **block_out)
{
    struct slice payload = {0};
    int err = read_frame(table, buffer, place, type, &payload);
    if (err)
        return err;
    *block_out = cache_add(table->env->cache, key_at(table, place.offset), payload, worth_of(type));
    return *block_out ? 0 : -ENOMEM;
}

/* Gives a reference to the frame's payload in the cache, reading it from the host if need be.
 * `buffer` may be NULL. */
static int get_frame(struct table *table, struct read_buffer *buffer, struct frame_place place,
                     enum frame_type type, struct cache_block **block_out)
{
    *block_out = cache_find(table->env->cache, key_at(table, place.offset));
    if (*block_out)
        return 0;

    struct read_buffer own = {0};
    int err = load_frame(table, buffer ?: &own, place, type, block_out);
    free(own.bytes);
    return err;
}

/* Caches the frames of one type that the read buffer has from `offset` on, and returns where they
 * end. It stops quietly at a bad frame, which is reported if someone asks for it. */
static uint32_t cache_following(struct table *table, const struct read_buffer *buffer,
                                uint32_t offset, enum frame_type type)
{
    struct slice payload;
    while (!open_frame(table, buffer,
                       (struct frame_place){offset, (uint32_t)(buffer->end - offset)}, type,
                       &payload)) {
        cache_release(cache_add(table->env->cache, key_at(table, offset), payload, worth_of(type)));
        offset += FRAME_HEAD_BYTES + (uint32_t)payload.len + frame_tail_bytes(table->env->io);
    }
    return offset;
}

/* As get_frame(), for the top index. The indexes lie just before it, so if they are small, the same
 * read brings them all. */
static int get_top(struct table *table, struct cache_block **block_out)
{
    const struct table_info *info = &table->info;
    *block_out = cache_find(table->env->cache, key_at(table, info->top_offset));
    if (*block_out)
        return 0;

    struct read_buffer buffer = {0};
    struct frame_place all = {info->index_offset, info->size_bytes - info->index_offset};
    if (all.len <= INDEXES_WITH_TOP_BYTES && !read_buffer_fill(&buffer, table, all))
        cache_following(table, &buffer, all.offset, FRAME_INDEX);
    int err = load_frame(table, &buffer, table_top_place(info), FRAME_TOP, block_out);
    free(buffer.bytes);
    return err;
}

/* ---- Gets ---- */

/* Keys that are wanted together mostly lie together, as the inodes of one directory do, though they
 * are seldom asked for in their order. So repeated misses in a region read all of it. */
static bool region_pays(const struct table *table, uint32_t start)
{
    return cache_note_miss(table->env->cache, key_at(table, start));
}

/* As get_frame(), after a miss. The same read brings `region`, a series of frames that includes
 * this one. A fault in the others does not fail it. */
static int load_with_region(struct table *table, struct frame_place region,
                            struct frame_place place, enum frame_type type,
                            struct cache_block **block_out)
{
    struct read_buffer buffer = {0};
    if (region.len > place.len && !read_buffer_fill(&buffer, table, region))
        cache_following(table, &buffer, region.offset, type);
    int err = load_frame(table, &buffer, place, type, block_out);
    free(buffer.bytes);
    return err;
}

/* The data blocks of this index that start in the same region as the one at `place`. */
static struct frame_place region_around(const struct table *table, struct slice index,
                                        struct frame_place place)
{
    uint64_t from = align_down(place.offset, REGION_BYTES);
    uint32_t start = place.offset, end = place.offset + place.len;
    struct block_reader reader = {0};

    for (int found = block_continue(&reader, index);
         found > 0 && index_value_decode(reader.entry.value, &table->info, &place) &&
         place.offset < from + REGION_BYTES;
         found = block_next(&reader)) {
        if (place.offset >= from) {
            start = (uint32_t)min_u64(start, place.offset);
            end = (uint32_t)max_u64(end, place.offset + place.len);
        }
    }
    return (struct frame_place){start, end - start};
}

static int get_data(struct table *table, struct slice index, struct frame_place place,
                    struct cache_block **block_out)
{
    *block_out = cache_find(table->env->cache, key_at(table, place.offset));
    if (*block_out)
        return 0;
    bool pays = region_pays(table, (uint32_t)align_down(place.offset, REGION_BYTES));
    return load_with_region(table, pays ? region_around(table, index, place) : place, place,
                            FRAME_DATA, block_out);
}

/* All of a table's filters are one region, unless they are too large for that. */
static int get_filter(struct table *table, struct frame_place place, struct cache_block **block_out)
{
    *block_out = cache_find(table->env->cache, key_at(table, place.offset));
    if (*block_out)
        return 0;
    const struct table_info *info = &table->info;
    struct frame_place all = {info->filter_offset, info->index_offset - info->filter_offset};
    bool pays = all.len <= REGION_BYTES && region_pays(table, all.offset);
    return load_with_region(table, pays ? all : place, place, FRAME_FILTER, block_out);
}

/* The functions from here to table_get() return 1 to go on, 0 if the table has no such version, or
 * an error. */

static int find_partition(struct table *table, const struct lookup *lookup,
                          struct partition *partition_out)
{
    const struct table_info *info = &table->info;
    uint64_t word = key_word(lookup->key);
    if ((word > table->gap.after && word < table->gap.before) ||
        slice_compare(lookup->key, info->first_key) < 0 ||
        slice_compare(lookup->key, info->last_key) > 0)
        return 0;
    *partition_out = table_only_partition(info);
    if (!info->top_offset)
        return 1;

    struct cache_block *top;
    int err = get_top(table, &top);
    if (err)
        return err;
    struct block_reader reader;
    int found = block_seek(&reader, cache_bytes(top), lookup->key, lookup->seq);
    if (found < 0 || (found && !top_value_decode(reader.entry.value, info, partition_out)))
        found = report_malformed(table, info->top_offset);
    cache_release(top);
    return found;
}

/* Releases the filter. */
static int pass_filter(struct cache_block *filter, const struct lookup *lookup)
{
    bool passes = bloom_may_hold(cache_bytes(filter), lookup->hash);
    cache_release(filter);
    return passes;
}

static int search_filter(struct table *table, const struct lookup *lookup, struct frame_place place)
{
    struct cache_block *filter;
    return get_filter(table, place, &filter) ?: pass_filter(filter, lookup);
}

static int search_data(struct table *table, const struct lookup *lookup, struct slice index,
                       struct frame_place place, struct entry *entry_out, struct buf *value_out)
{
    struct cache_block *data;
    int err = get_data(table, index, place, &data);
    if (err)
        return err;
    struct block_reader reader;
    int found = block_seek(&reader, cache_bytes(data), lookup->key, lookup->seq);
    if (found <= 0) {
        found = report_malformed(table, place.offset); /* the index promised an entry */
    } else if (slice_equal(reader.entry.key, lookup->key)) {
        buf_clear(value_out);
        buf_put(value_out, reader.entry.value.data, reader.entry.value.len);
        *entry_out = reader.entry;
        entry_out->key = lookup->key;
        entry_out->value = buf_slice(value_out);
        found = value_out->failed ? -ENOMEM : 1;
    } else {
        found = 0;
    }
    cache_release(data);
    return found;
}

static int search_index(struct table *table, const struct lookup *lookup, struct frame_place place,
                        struct entry *entry_out, struct buf *value_out)
{
    struct cache_block *index;
    int err = get_frame(table, NULL, place, FRAME_INDEX, &index);
    if (err)
        return err;
    struct block_reader reader;
    struct frame_place data = {0};
    int found = block_seek(&reader, cache_bytes(index), lookup->key, lookup->seq);
    if (found < 0 || (found && !index_value_decode(reader.entry.value, &table->info, &data)))
        found = report_malformed(table, place.offset);
    if (found > 0)
        found = search_data(table, lookup, cache_bytes(index), data, entry_out, value_out);
    cache_release(index);
    return found;
}

/* A filter saves a read only if the key is absent. So while a table has the keys that it is asked
 * for, a get does not read a filter that is not in the cache. */
static int search_partition(struct table *table, const struct lookup *lookup,
                            struct partition partition, struct entry *entry_out,
                            struct buf *value_out)
{
    struct cache_block *filter = NULL;
    int found = 1;
    bool is_unfiltered = false;
    if (table->last_get_was_in_vain)
        found = search_filter(table, lookup, partition.filter);
    else if ((filter = cache_find(table->env->cache, key_at(table, partition.filter.offset))))
        found = pass_filter(filter, lookup);
    else
        is_unfiltered = true;

    if (found > 0)
        found = search_index(table, lookup, partition.index, entry_out, value_out);
    if (found == -EIO && is_unfiltered && !search_filter(table, lookup, partition.filter))
        return 0; /* the damage is not this key's */
    return found;
}

int table_get(struct table *table, const struct lookup *lookup, struct entry *entry_out,
              struct buf *value_out)
{
    struct partition partition;
    int found = find_partition(table, lookup, &partition);
    if (found > 0)
        found = search_partition(table, lookup, partition, entry_out, value_out);
    if (table->last_get_was_in_vain != !found)
        table->last_get_was_in_vain = !found;
    return found;
}

bool table_may_contain(struct table *table, const struct lookup *lookup)
{
    struct partition partition;
    int found = find_partition(table, lookup, &partition);
    return (found > 0 ? search_filter(table, lookup, partition.filter) : found) != 0;
}

/* ---- Cursors ---- */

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
        return report_malformed(table, table->info.top_offset);

    run->index_place = partition.index;
    cache_release(run->index_block);
    int err = get_frame(table, NULL, partition.index, FRAME_INDEX, &run->index_block);
    if (!err && block_seek(&run->index, cache_bytes(run->index_block), key, SEQ_LATEST) <= 0)
        err = report_malformed(table, partition.index.offset);
    return err;
}

/* Enters the current table's first partition that may have `key`. */
static int enter_table(struct run_cursor *run, struct slice key)
{
    struct table *table = run->tables[run->at];
    cache_release(run->top_block);
    run->top_block = NULL;
    int err = table->info.top_offset ? get_top(table, &run->top_block) : 0;
    if (run->top_block && block_seek(&run->top, cache_bytes(run->top_block), key, SEQ_LATEST) <= 0)
        err = report_malformed(table, table->info.top_offset);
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
        return report_malformed(table, run->index_place.offset);

    struct slice block = {0};
    int err;
    if (run->access == TABLE_STREAMED) {
        err = read_frame(table, &run->buffer, run->data_place, FRAME_DATA, &block);
    } else {
        aim_read(run, &table->info);
        cache_release(run->data_block);
        err = get_frame(table, &run->buffer, run->data_place, FRAME_DATA, &run->data_block);
        if (!err)
            block = cache_bytes(run->data_block);
    }
    if (err)
        return err;
    int found =
        key ? block_seek(&run->data, block, *key, SEQ_LATEST) : block_continue(&run->data, block);
    return found > 0 ? 1 : report_malformed(table, run->data_place.offset);
}

static int next_block(struct run_cursor *run)
{
    struct table *table = run->tables[run->at];
    run->buffer.ahead_bytes = max_u64(run->buffer.ahead_bytes, MIN_AHEAD_BYTES);
    int found = block_next(&run->index);
    if (found)
        return found > 0 ? enter_block(run, NULL)
                         : report_malformed(table, run->index_place.offset);
    found = run->top_block ? block_next(&run->top) : 0;
    if (found < 0)
        return report_malformed(table, table->info.top_offset);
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
        found = report_malformed(run->tables[run->at], run->data_place.offset);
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
            err = report_malformed(table, run_of(cursor)->data_place.offset);
            break;
        }
        array_push(ranges, range);
        end = range.addr + range.len;
    }
    err = err ?: cursor->err;
    cursor_free(cursor);
    return !err && ranges->failed ? -ENOMEM : err;
}
