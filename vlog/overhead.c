/* Turns fill maps into ranges. Appending and replay both come through here, so they agree. */
#include "vlog/overhead.h"

#include <errno.h>

static int reserve(struct buf *buf, size_t bytes)
{
    if (buf->failed)
        return -ENOMEM;
    bool grown = buf_grow(buf, bytes);
    buf->failed = false;
    return grown ? 0 : -ENOMEM;
}

int overhead_reserve(struct overhead *overhead)
{
    return reserve(&overhead->ranges, (GROUP_MAX_BLOCKS + 1) * sizeof(struct vlog_range));
}

static void add_up_to(struct overhead *overhead, vlog_addr end)
{
    struct buf *ranges = &overhead->ranges;
    struct vlog_range range = {overhead->end, end - overhead->end};
    overhead->end = end;
    if (!range.len)
        return;
    if (ranges->len) {
        struct vlog_range *last = (struct vlog_range *)(ranges->data + ranges->len) - 1;
        if (last->addr + last->len == range.addr) {
            last->len += range.len;
            return;
        }
    }
    buf_put(ranges, &range, sizeof range);
}

void overhead_add_group(struct overhead *overhead, const struct group_header *header,
                        struct slice fill)
{
    for (size_t block = 0; block < fill.len / sizeof(uint16_t); block++) {
        size_t value_bytes = load_le16(fill.data + block * sizeof(uint16_t));
        if (value_bytes) {
            add_up_to(overhead, header->addr + block * IO_BLOCK);
            overhead->end += value_bytes;
        }
    }
    add_up_to(overhead, header->addr + header->len);
}

int overhead_take(struct overhead *overhead, vlog_addr end, struct buf *out)
{
    int err = reserve(&overhead->ranges, sizeof(struct vlog_range));
    if (!err)
        err = reserve(out, overhead->ranges.len + sizeof(struct vlog_range));
    if (err)
        return err;
    add_up_to(overhead, end);
    buf_put(out, overhead->ranges.data, overhead->ranges.len);
    buf_clear(&overhead->ranges);
    return 0;
}
