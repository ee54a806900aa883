/* A zone of the ledger. It is a target of its own since one bitmap takes as long as many records.
 */
#include "kv/zone.h"

#include "tests/fuzz/fuzz.h"

static void feed_zone(struct slice input)
{
    struct zone zone = {.start = 3 * ZONE_BYTES}, again = zone;
    struct vlog_range bounds = {zone.start, ZONE_BYTES};
    struct buf bytes = {0};

    if (!zone_decode(input, &zone)) {
        REQUIRE(ranges_bytes_within(&zone.dead, bounds) == ranges_bytes(&zone.dead));
        zone_encode(&zone, &bytes);
        REQUIRE(bytes.len <= ZONE_ENCODED_MAX && !zone_decode(buf_slice(&bytes), &again));
        REQUIRE(slice_equal(buf_slice(&zone.dead), buf_slice(&again.dead)));
        REQUIRE(slice_equal(buf_slice(&zone.punched), buf_slice(&again.punched)));
    }
    buf_free(&bytes);
    zone_free(&zone);
    zone_free(&again);
}

/* Many small ranges make a bitmap, and a few a list. */
static void seed_zones(void)
{
    static const uint64_t strides[] = {8, 3 * IO_BLOCK + 100, 16 * IO_BLOCK};

    for (size_t i = 0; i < COUNT_OF(strides); i++) {
        struct zone zone = {0};
        struct buf bytes = {0};
        for (vlog_addr at = 0; at + strides[i] <= ZONE_BYTES; at += strides[i])
            ranges_append(&zone.dead, (struct vlog_range){at, strides[i] / 2});
        ranges_append(&zone.punched, (struct vlog_range){0, IO_BLOCK});
        zone_encode(&zone, &bytes);
        seed_add(buf_slice(&bytes));
        buf_free(&bytes);
        zone_free(&zone);
    }
}

const struct decoder decoders[] = {{feed_zone, seed_zones}};
const size_t decoder_count = COUNT_OF(decoders);
