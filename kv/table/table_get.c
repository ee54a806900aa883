/* Looking up one key in a table: through the top index to a partition, then its filter, its index
 * and one data block. */
#include <errno.h>

#include "kv/table/block.h"
#include "kv/table/reading.h"
#include "kv/util/bloom.h"

enum { REGION_BYTES = 128 * KIB }; /* what gets read at once where they often miss */

/* Keys that are wanted together mostly lie together, as the inodes of one directory do, though they
 * are seldom asked for in their order. So repeated misses in a region read all of it. */
static bool region_pays(const struct table *table, uint32_t start)
{
    return cache_note_miss(table->env->cache, table_cache_key(table, start));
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
    *block_out = cache_find(table->env->cache, table_cache_key(table, place.offset));
    if (*block_out)
        return 0;
    bool pays = region_pays(table, (uint32_t)align_down(place.offset, REGION_BYTES));
    return table_load_with_region(table, pays ? region_around(table, index, place) : place, place,
                                  FRAME_DATA, block_out);
}

/* All of a table's filters are one region, unless they are too large for that. */
static int get_filter(struct table *table, struct frame_place place, struct cache_block **block_out)
{
    *block_out = cache_find(table->env->cache, table_cache_key(table, place.offset));
    if (*block_out)
        return 0;
    const struct table_info *info = &table->info;
    struct frame_place all = {info->filter_offset, info->index_offset - info->filter_offset};
    bool pays = all.len <= REGION_BYTES && region_pays(table, all.offset);
    return table_load_with_region(table, pays ? all : place, place, FRAME_FILTER, block_out);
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
    int err = table_get_top(table, &top);
    if (err)
        return err;
    struct block_reader reader;
    int found = block_seek(&reader, cache_bytes(top), lookup->key, lookup->seq);
    if (found < 0 || (found && !top_value_decode(reader.entry.value, info, partition_out)))
        found = table_report_malformed(table, info->top_offset);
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
        found = table_report_malformed(table, place.offset); /* the index promised an entry */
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
    int err = table_get_frame(table, NULL, place, FRAME_INDEX, &index);
    if (err)
        return err;
    struct block_reader reader;
    struct frame_place data = {0};
    int found = block_seek(&reader, cache_bytes(index), lookup->key, lookup->seq);
    if (found < 0 || (found && !index_value_decode(reader.entry.value, &table->info, &data)))
        found = table_report_malformed(table, place.offset);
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
    else if ((filter =
                  cache_find(table->env->cache, table_cache_key(table, partition.filter.offset))))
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
