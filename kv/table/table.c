/* Opening tables and reading their frames. An open table holds only its description. Its filters,
 * indexes and data come through the cache, which holds only what has passed its checksum. */
#include "kv/table/table.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "kv/table/block.h"
#include "kv/table/reading.h"

enum { INDEXES_WITH_TOP_BYTES = 32 * KIB }; /* so much is read in one go with the top index */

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

static void forget_partition(const struct table *table, struct partition partition)
{
    cache_forget(table->env->cache, table_cache_key(table, partition.filter.offset));
    cache_forget(table->env->cache, table_cache_key(table, partition.index.offset));
}

/* The cache would keep these long after their last use. If the top index has left it already, the
 * partitions are on their way out too. */
static void forget_partitions(const struct table *table)
{
    struct cache *cache = table->env->cache;
    struct cache_key key = table_cache_key(table, table->info.top_offset);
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

/* ---- Frames from the host ---- */

static int report(struct table *table, uint32_t offset, const char *fault)
{
    if (atomic_exchange(&table->reported_offset, offset) != offset)
        msg_send(io_messages(table->env->io), MSG_ERROR,
                 "cannot read %s at byte %" PRIu32 ": %s; run fsck.shalefs",
                 table_name(table->info.kind, table->info.number).text, offset, fault);
    return -EIO;
}

int table_report_malformed(struct table *table, uint32_t offset)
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

static int read_buffer_fill(struct read_buffer *buffer, struct table *table,
                            struct frame_place place)
{
    uint64_t wanted_end = (uint64_t)place.offset + place.len;
    if (buffer->bytes && buffer->table == table && place.offset >= buffer->start &&
        wanted_end <= buffer->end)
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

int table_read_frame(struct table *table, struct read_buffer *buffer, struct frame_place place,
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
    int err = table_read_frame(table, buffer, place, type, &payload);
    if (err)
        return err;
    *block_out =
        cache_add(table->env->cache, table_cache_key(table, place.offset), payload, worth_of(type));
    return *block_out ? 0 : -ENOMEM;
}

int table_get_frame(struct table *table, struct read_buffer *buffer, struct frame_place place,
                    enum frame_type type, struct cache_block **block_out)
{
    *block_out = cache_find(table->env->cache, table_cache_key(table, place.offset));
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
        cache_release(
            cache_add(table->env->cache, table_cache_key(table, offset), payload, worth_of(type)));
        offset += FRAME_HEAD_BYTES + (uint32_t)payload.len + frame_tail_bytes(table->env->io);
    }
    return offset;
}

int table_get_top(struct table *table, struct cache_block **block_out)
{
    const struct table_info *info = &table->info;
    *block_out = cache_find(table->env->cache, table_cache_key(table, info->top_offset));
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

int table_load_with_region(struct table *table, struct frame_place region, struct frame_place place,
                           enum frame_type type, struct cache_block **block_out)
{
    struct read_buffer buffer = {0};
    if (region.len > place.len && !read_buffer_fill(&buffer, table, region))
        cache_following(table, &buffer, region.offset, type);
    int err = load_frame(table, &buffer, place, type, block_out);
    free(buffer.bytes);
    return err;
}
