/* The summaries, as a sorted array in memory and as records in the ledger. One that does not decode
 * is taken as blank, which has the region visited again. */
#include "kv/regions.h"

#include <errno.h>

enum { RECORD_MAX_BYTES = 2 + 4 * VARINT_MAX_BYTES };

static void encode(struct buf *out, const struct region *region)
{
    /* The greater efforts vouch for holes, which may be filled in before the next mount. */
    buf_put_u8(out, (uint8_t)min_u64(region->settled, EFFORT_STEADY));
    buf_put_u8(out, region->unfinished);
    buf_put_varint(out, region->live_bytes);
    buf_put_varint(out, region->spare_bytes);
    buf_put_varint(out, region->fresh_bytes);
}

static struct region decode(vlog_addr start, struct slice bytes, uint64_t region_bytes)
{
    struct reader in = reader_of(bytes);
    struct region region = {.start = start};
    region.settled = (enum effort)take_at_most(&in, EFFORT_STEADY);
    region.unfinished = take_at_most(&in, 1);
    region.live_bytes = take_at_most(&in, region_bytes);
    region.spare_bytes = take_at_most(&in, region_bytes);
    region.fresh_bytes = take_at_most(&in, region_bytes);
    return reader_finished(&in) ? region : (struct region){.start = start};
}

bool region_same_record(const struct region *a, const struct region *b)
{
    uint8_t storage[2][RECORD_MAX_BYTES];
    struct buf left = BUF_OVER(storage[0]);
    struct buf right = BUF_OVER(storage[1]);
    encode(&left, a);
    encode(&right, b);
    return slice_equal(buf_slice(&left), buf_slice(&right));
}

size_t regions_search(const struct regions *regions, vlog_addr addr)
{
    vlog_addr start = align_down(addr, regions->region_bytes);
    size_t low = 0;
    size_t high = regions_count(regions);
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (regions_at(regions, middle)->start >= start)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static bool is_at(const struct regions *regions, size_t place, vlog_addr start)
{
    return place < regions_count(regions) && regions_at(regions, place)->start == start;
}

struct region regions_get(const struct regions *regions, vlog_addr addr)
{
    vlog_addr start = align_down(addr, regions->region_bytes);
    size_t place = regions_search(regions, start);
    return is_at(regions, place, start) ? *regions_at(regions, place)
                                        : (struct region){.start = start};
}

int regions_set(struct regions *regions, const struct region *region)
{
    size_t place = regions_search(regions, region->start);
    uint64_t replaced_bytes = 0;
    if (is_at(regions, place, region->start)) {
        replaced_bytes = region_garbage_bytes(regions_at(regions, place));
    } else if (buf_grow(&regions->array, sizeof *region)) {
        memmove(regions_at(regions, place + 1), regions_at(regions, place),
                (regions_count(regions) - place) * sizeof *region);
        regions->array.len += sizeof *region;
    } else {
        return -ENOMEM;
    }
    *regions_at(regions, place) = *region;
    regions->garbage_bytes += region_garbage_bytes(region) - replaced_bytes;
    return 0;
}

int regions_stage(struct regions *regions, const struct region *region)
{
    int err = regions_set(regions, region);
    if (err)
        return err;
    uint8_t storage[RECORD_MAX_BYTES];
    struct buf record = BUF_OVER(storage);
    encode(&record, region);
    ledger_stage(regions->ledger, LEDGER_REGION, region->start, buf_slice(&record));
    return 0;
}

void regions_remove(struct regions *regions, vlog_addr start)
{
    size_t place = regions_search(regions, start);
    if (!is_at(regions, place, start))
        return;
    regions->garbage_bytes -= region_garbage_bytes(regions_at(regions, place));
    regions->array.len -= sizeof(struct region);
    memmove(regions_at(regions, place), regions_at(regions, place + 1),
            (regions_count(regions) - place) * sizeof(struct region));
    ledger_stage(regions->ledger, LEDGER_REGION, start, slice_of(NULL, 0));
}

static int load_record(void *context, vlog_addr start, struct slice value)
{
    struct regions *regions = context;
    struct region region = decode(start, value, regions->region_bytes);
    return start % regions->region_bytes ? 0 : regions_set(regions, &region);
}

int regions_load(struct regions *regions)
{
    if (regions->loaded)
        return 0;
    int err = ledger_scan(regions->ledger, LEDGER_REGION, range_between(0, INT64_MAX), load_record,
                          regions);
    regions->loaded = !err;
    return err;
}

void regions_free(struct regions *regions)
{
    buf_free(&regions->array);
}
