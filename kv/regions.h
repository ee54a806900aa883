/* Inside kv: a summary of the ledger for each region, which is the addresses of one segment, so
 * that the collector picks its work without reading zones. Summaries only steer: what is freed is
 * always decided from the zones. Not thread-safe, but for `garbage_bytes`. */
#pragma once

#include "kv/ledger.h"

/* How hard the collector tries; each does all that those before it do. */
enum effort {
    EFFORT_NONE,
    EFFORT_LIGHT,    /* beside busy clients: dead spans and long runs */
    EFFORT_STEADY,   /* when idle or short of room: all but a few percent */
    EFFORT_THOROUGH, /* when asked: every dead block, trusting no hole */
    EFFORT_UTMOST,   /* for a waiting writer: copies much to gain little */
};

struct region {
    vlog_addr start;
    uint64_t live_bytes, spare_bytes; /* at the last visit: in use, and still to be had */
    uint64_t fresh_bytes;             /* dead since then */
    enum effort settled;              /* another visit with this effort would do nothing */
    bool unfinished;                  /* the replay point had not yet passed it */

    /* These are not stored. */
    bool requested;      /* by kv_collect_start() */
    uint64_t blocked_at; /* the collector's count of gains when it last could not go on here */
    enum effort blocked_effort; /* a greater one may get further */
};

/* Start with `ledger` and `region_bytes`, and the rest zero. */
struct regions {
    struct ledger *ledger;
    uint64_t region_bytes;
    atomic_bool loaded;
    _Atomic uint64_t garbage_bytes; /* spare and fresh, of them all */
    struct buf array;               /* in address order */
};

static inline size_t regions_count(const struct regions *regions)
{
    return regions->array.len / sizeof(struct region);
}

/* Good until one is added or removed. Only `requested`, `blocked_at` and a lower `settled` may be
 * set through it. */
static inline struct region *regions_at(const struct regions *regions, size_t place)
{
    return (struct region *)(void *)regions->array.data + place;
}

static inline uint64_t region_garbage_bytes(const struct region *region)
{
    return region->spare_bytes + region->fresh_bytes;
}

/* Does nothing once it has succeeded. It must come before the rest. */
int regions_load(struct regions *regions);
void regions_free(struct regions *regions);

/* The place of the first region that ends after `addr`, or the count. */
size_t regions_search(const struct regions *regions, vlog_addr addr);

/* The summary of the region that has `addr`, or a blank one. */
struct region regions_get(const struct regions *regions, vlog_addr addr);

/* Sets a summary in memory. */
int regions_set(struct regions *regions, const struct region *region);

/* As regions_set(), and stages it for the ledger's next commit. */
int regions_stage(struct regions *regions, const struct region *region);

/* Removes a summary, and stages that. */
void regions_remove(struct regions *regions, vlog_addr start);

/* Whether the two would be stored alike. */
bool region_same_record(const struct region *a, const struct region *b);
