/* Builds the image of a table in memory, and writes it in one call. An entry is taken only if the
 * finished table is sure to fit in a unit, so that a file from the reserve can always hold it. */
#include "kv/table/table.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include "kv/table/block.h"
#include "kv/table/table_format.h"
#include "kv/util/bloom.h"

enum {
    BLOCK_TARGET_BYTES = 4000,
    DATA_RESTART_INTERVAL = 8,
    INDEX_VALUE_MAX = 2 * VARINT_MAX_BYTES,
    /* A partition ends with the data block that takes its filter or its index to this size. */
    PARTITION_TARGET_BYTES = 3584,
    BLOCKS_PER_PARTITION_MIN = 4,
    TOP_VALUE_MAX = 20,
    /* What one more block can add beyond its entries, and beyond its last key in the index. */
    BLOCK_COST_BYTES = FRAME_HEAD_BYTES + 4 + INDEX_VALUE_MAX + BLOCK_ENTRY_OVERHEAD,
    /* Likewise for a partition: two frames, the rounding of its filter, and its top entry. */
    PARTITION_COST_BYTES = 2 * FRAME_HEAD_BYTES + 4 + 64 + TOP_VALUE_MAX + BLOCK_ENTRY_OVERHEAD,
};

/* Frames that wait for the data to end. They have no heads yet, only room for them. */
struct waiting_frames {
    struct buf bytes;
    struct number_list ends;
};

struct table_writer {
    const struct table_env *env;
    enum space_class class;
    size_t limit_bytes;
    size_t tail_bytes; /* of each frame */
    struct buf image;  /* over memory from io_alloc(), which it never outgrows */
    struct block_builder data, index, top;
    struct waiting_frames filters, indexes; /* of the partitions that have ended */
    struct number_list hashes;              /* of each distinct key in each partition */
    size_t partition_start;                 /* where the current partition's hashes start */
    struct table_info info;
    struct key_gap widest_gap;
    bool last_is_tombstone;
    uint8_t first_key[KV_KEY_MAX];
};

int table_writer_new(const struct table_env *env, enum table_kind kind,
                     struct table_writer **writer_out)
{
    struct table_writer *writer = calloc(1, sizeof *writer);
    if (!writer)
        return -ENOMEM;
    writer->env = env;
    writer->class = SPACE_FLUSH;
    writer->tail_bytes = frame_tail_bytes(env->io);
    writer->limit_bytes = align_down(min_u64(env->unit_bytes, TABLE_MAX_BYTES), IO_BLOCK);
    writer->data.restart_interval = DATA_RESTART_INTERVAL;
    writer->index.restart_interval = 1;
    writer->top.restart_interval = 1;
    writer->info.kind = kind;
    *writer_out = writer;
    return 0;
}

void table_writer_free(struct table_writer *writer)
{
    if (!writer)
        return;
    free(writer->image.data);
    block_builder_free(&writer->data);
    block_builder_free(&writer->index);
    block_builder_free(&writer->top);
    buf_free(&writer->filters.bytes);
    array_free(&writer->filters.ends);
    buf_free(&writer->indexes.bytes);
    array_free(&writer->indexes.ends);
    array_free(&writer->hashes);
    free(writer);
}

void table_writer_set_class(struct table_writer *writer, enum space_class class)
{
    writer->class = class;
}

static size_t keys_in_partition(const struct table_writer *writer)
{
    return writer->hashes.count - writer->partition_start;
}

uint64_t table_writer_bytes(const struct table_writer *writer)
{
    if (!writer->info.entries)
        return 0;
    return writer->image.len + block_builder_bytes(&writer->data) + writer->filters.bytes.len +
           bloom_bytes(keys_in_partition(writer) + 1) + writer->indexes.bytes.len +
           block_builder_bytes(&writer->index) + block_builder_bytes(&writer->top) +
           3 * (FRAME_HEAD_BYTES + writer->tail_bytes);
}

/* The most that it adds to end a block and a partition at a key of this length. */
static size_t cost_of_ending(const struct table_writer *writer, size_t key_len)
{
    return 2 * key_len + BLOCK_COST_BYTES + PARTITION_COST_BYTES + 3 * writer->tail_bytes;
}

/* ---- Frames ---- */

static uint32_t begin_frame(struct buf *image)
{
    uint32_t offset = (uint32_t)image->len;
    buf_put_zeros(image, FRAME_HEAD_BYTES);
    return offset;
}

static struct frame_place end_frame(struct buf *image, uint32_t offset, enum frame_type type)
{
    assert(!image->on_heap);
    struct frame_place place = {offset, (uint32_t)image->len - offset};
    if (!image->failed)
        frame_describe(image->data, place, type);
    return place;
}

static void end_data_block(struct table_writer *writer)
{
    uint32_t offset = begin_frame(&writer->image);
    block_builder_finish(&writer->data, &writer->image);
    buf_put_zeros(&writer->image, writer->tail_bytes);

    uint8_t room[INDEX_VALUE_MAX];
    struct buf value = BUF_OVER(room);
    index_value_encode(&value, end_frame(&writer->image, offset, FRAME_DATA));
    struct entry last = writer->data.last;
    last.value = buf_slice(&value);
    block_builder_add(&writer->index, &last);
}

/* ---- Partitions ---- */

static struct frame_place end_waiting(const struct table_writer *writer,
                                      struct waiting_frames *frames, uint32_t offset)
{
    buf_put_zeros(&frames->bytes, writer->tail_bytes);
    array_push(&frames->ends, frames->bytes.len);
    return (struct frame_place){offset, (uint32_t)frames->bytes.len - offset};
}

static bool partition_is_full(const struct table_writer *writer)
{
    return bloom_bytes(keys_in_partition(writer)) >= PARTITION_TARGET_BYTES ||
           block_builder_bytes(&writer->index) >= PARTITION_TARGET_BYTES;
}

static void end_partition(struct table_writer *writer)
{
    struct partition partition;
    size_t keys = keys_in_partition(writer);
    uint32_t offset = begin_frame(&writer->filters.bytes);
    bloom_build(&writer->filters.bytes,
                keys ? writer->hashes.items + writer->partition_start : NULL, keys);
    partition.filter = end_waiting(writer, &writer->filters, offset);
    writer->partition_start = writer->hashes.count;

    offset = begin_frame(&writer->indexes.bytes);
    block_builder_finish(&writer->index, &writer->indexes.bytes);
    partition.index = end_waiting(writer, &writer->indexes, offset);

    uint8_t room[4 * VARINT_MAX_BYTES];
    struct buf value = BUF_OVER(room);
    top_value_encode(&value, partition);
    struct entry last = writer->data.last;
    last.value = buf_slice(&value);
    block_builder_add(&writer->top, &last);
}

/* Moves the frames to the end of the image, and returns where they start. */
static uint32_t put_waiting(struct buf *image, struct waiting_frames *frames, enum frame_type type)
{
    uint32_t start = (uint32_t)image->len;
    image->failed |= frames->bytes.failed || frames->ends.failed;
    for (size_t i = 0, at = 0; !image->failed && i < frames->ends.count; i++) {
        buf_put(image, frames->bytes.data + at, frames->ends.items[i] - at);
        end_frame(image, start + (uint32_t)at, type);
        at = frames->ends.items[i];
    }
    buf_clear(&frames->bytes);
    array_clear(&frames->ends);
    return start;
}

/* ---- Adding ---- */

static int begin_table(struct table_writer *writer, const struct entry *first)
{
    if (!writer->image.data) {
        writer->image.data = io_alloc(writer->limit_bytes);
        if (!writer->image.data)
            return -ENOMEM;
        writer->image.capacity = writer->limit_bytes;
    }
    buf_put_zeros(&writer->image, TABLE_HEADER_BYTES);
    if (first->key.len)
        memcpy(writer->first_key, first->key.data, first->key.len);
    writer->info.first_key = slice_of(writer->first_key, first->key.len);
    writer->info.min_seq = first->seq;
    return 0;
}

static bool ran_out_of_memory(const struct table_writer *writer)
{
    return writer->image.failed || writer->hashes.failed || writer->data.bytes.failed;
}

int table_writer_add(struct table_writer *writer, const struct entry *entry)
{
    struct table_info *info = &writer->info;
    size_t entry_bytes = entry->key.len + entry->value.len + BLOCK_ENTRY_OVERHEAD;
    bool is_new_key = true, starts_partition = false;
    if (info->entries) {
        int order = slice_compare(writer->data.last.key, entry->key);
        if (order > 0 || (!order && entry->seq >= writer->data.last.seq))
            return -EINVAL;
        size_t ending_bytes = cost_of_ending(writer, writer->data.last.key.len) +
                              cost_of_ending(writer, entry->key.len);
        if (table_writer_bytes(writer) + entry_bytes + ending_bytes > writer->limit_bytes)
            return -EFBIG;
        if (block_builder_bytes(&writer->data) + entry_bytes > BLOCK_TARGET_BYTES) {
            end_data_block(writer);
            starts_partition = partition_is_full(writer);
        }
        if (starts_partition)
            end_partition(writer);
        is_new_key = order != 0;
        struct key_gap gap = {key_word(writer->data.last.key), key_word(entry->key)};
        if (gap.before - gap.after > writer->widest_gap.before - writer->widest_gap.after)
            writer->widest_gap = gap;
    } else if (begin_table(writer, entry)) {
        return -ENOMEM;
    }

    block_builder_add(&writer->data, entry);
    if ((is_new_key || starts_partition) && info->kind == TABLE_KEYS) {
        uint64_t hash = key_hash(entry->key);
        array_push(&writer->hashes, hash);
    }
    info->entries++;
    info->tombstones += entry->kind == ENTRY_TOMBSTONE;
    info->old_versions += !is_new_key;
    info->kept_tombstones += !is_new_key && writer->last_is_tombstone;
    writer->last_is_tombstone = entry->kind == ENTRY_TOMBSTONE;
    info->min_seq = min_u64(info->min_seq, entry->seq);
    info->max_seq = max_u64(info->max_seq, entry->seq);
    return ran_out_of_memory(writer) ? -ENOMEM : 0;
}

int table_writer_add_range(struct table_writer *writer, struct vlog_range range, uint64_t list)
{
    uint8_t key[sizeof range.addr], room[VARINT_MAX_BYTES];
    struct buf value = BUF_OVER(room);
    store_be64(key, range.addr);
    buf_put_varint(&value, range.len);
    return table_writer_add(
        writer,
        &(struct entry){.key = slice_of(key, sizeof key), .seq = list, .value = buf_slice(&value)});
}

bool table_writer_has_room(const struct table_writer *writer, size_t entries, size_t bytes)
{
    bytes += entries * BLOCK_ENTRY_OVERHEAD;
    /* any two neighbouring blocks together exceed the target */
    size_t blocks = 2 * bytes / BLOCK_TARGET_BYTES + 4;
    size_t partitions = blocks / BLOCKS_PER_PARTITION_MIN + 2;
    bytes += blocks * (KV_KEY_MAX + BLOCK_COST_BYTES + writer->tail_bytes) +
             partitions * (KV_KEY_MAX + PARTITION_COST_BYTES + 2 * writer->tail_bytes);
    return table_writer_bytes(writer) + bytes <= writer->limit_bytes;
}

/* ---- Finishing ---- */

static void put_filters_and_indexes(struct table_writer *writer)
{
    struct buf *image = &writer->image;
    struct table_info *info = &writer->info;

    end_partition(writer);
    info->filter_offset = put_waiting(image, &writer->filters, FRAME_FILTER);
    info->index_offset = put_waiting(image, &writer->indexes, FRAME_INDEX);
    if (writer->top.count > 1) {
        info->top_offset = begin_frame(image);
        block_builder_finish(&writer->top, image);
        buf_put_zeros(image, writer->tail_bytes);
        end_frame(image, info->top_offset, FRAME_TOP);
    } else {
        block_builder_clear(&writer->top);
    }

    info->size_bytes = (uint32_t)image->len;
    buf_put_zeros(image, align_up(image->len, IO_BLOCK) - image->len);
}

static int choose_edition(struct table_writer *writer)
{
    uint64_t *edition = &writer->info.edition;
    int err = 0;
    while (!err && writer->tail_bytes && !*edition)
        err = io_random(writer->env->io, edition, sizeof *edition);
    return err;
}

static int seal(struct table_writer *writer, const struct checkpoint *checkpoint)
{
    struct buf header = {.data = writer->image.data, .capacity = TABLE_HEADER_BYTES};
    begin_frame(&header);
    table_header_encode(&header, &writer->info, checkpoint);
    buf_put_zeros(&header, writer->tail_bytes);
    end_frame(&header, 0, FRAME_HEADER);

    struct table_identity identity = {writer->env->salt, writer->info.number};
    uint8_t *image = writer->image.data;
    for (uint32_t offset = 0; offset < writer->info.size_bytes;) {
        int err =
            writer->tail_bytes ? frame_encrypt(writer->env->io, image, offset, &writer->info) : 0;
        if (err)
            return err;
        uint32_t len = frame_seal(image, offset, identity);
        offset = offset ? offset + len : TABLE_HEADER_BYTES;
    }
    return 0;
}

static int write_file(const struct table_writer *writer)
{
    struct space *space = writer->env->space;
    struct table_name name = table_name(writer->info.kind, writer->info.number);
    size_t len = writer->image.len;
    struct io_file *file;
    int err = space_create(space, name.text, len, writer->class, &file);
    if (err)
        return err;
    err = io_write(file, writer->image.data, len, 0);
    if (!err)
        err = space_trim(space, file, len);
    if (!err)
        err = io_sync(file, IO_SYNC_TABLE);
    io_close(file);
    if (err)
        (void)space_remove(space, name.text); /* if this fails, the next open removes it */
    return err;
}

/* Puts the new table's filters and indexes in the cache, so that its first readers need not read
 * from the host what is in memory now. It must come before they are encrypted. */
static void warm_cache(const struct table_writer *writer)
{
    for (uint32_t offset = writer->info.filter_offset; offset < writer->info.size_bytes;) {
        struct cache_key key = {.file = writer->info.number, .offset = offset};
        struct slice payload = frame_payload(writer->image.data, offset);
        offset += FRAME_HEAD_BYTES + (uint32_t)payload.len;
        payload.len -= writer->tail_bytes;
        cache_release(cache_add(writer->env->cache, key, payload, CACHE_PRECIOUS));
    }
}

static int write_table(struct table_writer *writer, const struct checkpoint *checkpoint,
                       struct table **table_out)
{
    end_data_block(writer);
    put_filters_and_indexes(writer);
    if (ran_out_of_memory(writer))
        return -ENOMEM;

    struct table *table;
    int err = choose_edition(writer) ?: table_open(writer->env, &writer->info, &table);
    if (err)
        return err;
    if (writer->info.kind == TABLE_KEYS)
        warm_cache(writer);
    err = seal(writer, checkpoint) ?: write_file(writer);
    if (err) {
        table_close(table);
        return err;
    }
    const uint64_t *hashes = writer->hashes.items;
    for (size_t i = 0; i < writer->hashes.count; i++)
        sketch_add(table_sketch(table), hashes[i]);
    table_set_gap(table, writer->widest_gap);
    *table_out = table;
    return 0;
}

int table_writer_finish(struct table_writer *writer, const struct table_info *label,
                        const struct checkpoint *checkpoint, struct table **table_out)
{
    struct table_info *info = &writer->info;
    assert(info->entries);
    info->number = label->number;
    info->level = label->level;
    info->run = label->run;
    info->last_key = writer->data.last.key;

    int err = write_table(writer, checkpoint, table_out);
    buf_clear(&writer->image);
    array_clear(&writer->hashes);
    writer->partition_start = 0;
    writer->widest_gap = (struct key_gap){0};
    *info = (struct table_info){.kind = info->kind};
    return err;
}
