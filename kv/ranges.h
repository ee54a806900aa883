/* Inside kv: sets of log addresses. A set is a struct buf of struct vlog_range, in address order,
 * with none empty and no two touching. If memory runs out the buffer's `failed` is set, and it
 * carries over to every set that is computed from that one. */
#pragma once

#include "vlog/vlog.h"

static inline vlog_addr range_end(struct vlog_range range)
{
    return range.addr + range.len;
}

/* Empty unless `end` lies after `start`. */
static inline struct vlog_range range_between(vlog_addr start, vlog_addr end)
{
    return (struct vlog_range){start, less_or_zero(end, start)};
}

static inline struct vlog_range range_common(struct vlog_range a, struct vlog_range b)
{
    return range_between(max_u64(a.addr, b.addr), min_u64(range_end(a), range_end(b)));
}

static inline struct vlog_range range_whole_blocks(struct vlog_range range)
{
    return range_between(align_up(range.addr, IO_BLOCK), align_down(range_end(range), IO_BLOCK));
}

static inline size_t ranges_count(const struct buf *set)
{
    return set->len / sizeof(struct vlog_range);
}

static inline struct vlog_range *ranges_array(const struct buf *set)
{
    return (struct vlog_range *)(void *)set->data;
}

/* The place of the first range that ends after `addr`, or the count. */
size_t ranges_search(const struct buf *set, vlog_addr addr);

uint64_t ranges_bytes(const struct buf *set);
uint64_t ranges_bytes_within(const struct buf *set, struct vlog_range bounds);

/* Adds a range that starts no earlier than the set's last one. */
void ranges_append(struct buf *set, struct vlog_range range);

/* Likewise adds the part of `from` that lies within `bounds`. */
void ranges_append_within(struct buf *set, const struct buf *from, struct vlog_range bounds);

/* Makes a set of ranges in any order. What two of them share is added, in any order, to
 * `overlaps`, which may be NULL. */
void ranges_normalize(struct buf *ranges, struct buf *overlaps);

/* Each changes `set` in place. */
void ranges_clip(struct buf *set, struct vlog_range bounds);
void ranges_unite(struct buf *set, const struct buf *other);
void ranges_subtract(struct buf *set, const struct buf *other);
void ranges_intersect(struct buf *set, const struct buf *other);
