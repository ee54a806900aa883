/* A zone's bytes: its form, a bit for each punched block, and then the dead addresses, as a list of
 * gaps and lengths or, where that would be longer, as a bit for each. So no zone outgrows a value.
 */
#include "kv/zone.h"

#include <errno.h>

enum zone_form { FORM_LIST = 1, FORM_BITMAP };

void zone_free(struct zone *zone)
{
    buf_free(&zone->dead);
    buf_free(&zone->punched);
}

/* Most lengths are whole blocks; the lowest bit marks those that are not. */
static void put_length(struct buf *out, uint64_t bytes)
{
    buf_put_varint(out, bytes % IO_BLOCK ? bytes << 1 | 1 : bytes / IO_BLOCK << 1);
}

static uint64_t take_length(struct reader *in)
{
    uint64_t code = take_at_most(in, 2 * (uint64_t)ZONE_BYTES);
    return code & 1 ? code >> 1 : (code >> 1) * IO_BLOCK;
}

static void put_head(struct buf *out, enum zone_form form, const struct zone *zone)
{
    uint64_t bits = 0;
    for (size_t i = 0; i < ranges_count(&zone->punched); i++) {
        struct vlog_range blocks = range_whole_blocks(ranges_array(&zone->punched)[i]);
        for (vlog_addr at = blocks.addr; at < range_end(blocks); at += IO_BLOCK)
            bits |= (uint64_t)1 << (at - zone->start) / IO_BLOCK;
    }
    buf_clear(out);
    out->failed = zone->dead.failed || zone->punched.failed;
    buf_put_u8(out, (uint8_t)form);
    buf_put_varint(out, bits);
}

static void put_list(struct buf *out, const struct zone *zone)
{
    vlog_addr at = zone->start;
    for (size_t i = 0; i < ranges_count(&zone->dead); i++) {
        struct vlog_range range = ranges_array(&zone->dead)[i];
        put_length(out, range.addr - at);
        put_length(out, range.len);
        at = range_end(range);
    }
}

static void put_bitmap(struct buf *out, const struct zone *zone)
{
    size_t head = out->len;
    buf_put_zeros(out, ZONE_BYTES / 8);
    for (size_t i = 0; i < ranges_count(&zone->dead) && !out->failed; i++) {
        struct vlog_range range = ranges_array(&zone->dead)[i];
        for (uint64_t at = range.addr - zone->start; at < range_end(range) - zone->start; at++)
            out->data[head + at / 8] |= (uint8_t)(1U << at % 8);
    }
}

void zone_encode(const struct zone *zone, struct buf *out)
{
    put_head(out, FORM_LIST, zone);
    put_list(out, zone);
    if (out->len > ZONE_ENCODED_MAX) {
        put_head(out, FORM_BITMAP, zone);
        put_bitmap(out, zone);
    }
}

static void take_list(struct reader *in, struct zone *zone)
{
    uint64_t offset = 0;
    while (in->rest.len && !in->bad) {
        offset += take_length(in);
        uint64_t len = take_length(in);
        in->bad |= !len || offset + len > ZONE_BYTES;
        ranges_append(&zone->dead, (struct vlog_range){zone->start + offset, len});
        offset += len;
    }
}

static void take_bitmap(struct reader *in, struct zone *zone)
{
    struct slice bits = take_bytes(in, ZONE_BYTES / 8);
    for (size_t at = 0; at < bits.len * 8; at++)
        if (bits.data[at / 8] >> at % 8 & 1)
            ranges_append(&zone->dead, (struct vlog_range){zone->start + at, 1});
}

int zone_decode(struct slice bytes, struct zone *zone)
{
    struct reader in = reader_of(bytes);
    uint8_t form = take_u8(&in);
    uint64_t bits = take_varint(&in);

    buf_clear(&zone->dead);
    buf_clear(&zone->punched);
    for (vlog_addr at = zone->start; bits; bits >>= 1, at += IO_BLOCK)
        if (bits & 1)
            ranges_append(&zone->punched, (struct vlog_range){at, IO_BLOCK});
    if (form == FORM_LIST)
        take_list(&in, zone);
    else if (form == FORM_BITMAP)
        take_bitmap(&in, zone);
    else
        in.bad = true;

    if (reader_finished(&in))
        return zone->dead.failed || zone->punched.failed ? -ENOMEM : 0;
    buf_clear(&zone->dead);
    buf_clear(&zone->punched);
    return -EUCLEAN;
}
