/* Inside kv: the block cache. It keeps the data blocks, indexes and filters of tables, and values
 * from the log, all of which have passed their checksums.
 *
 * A caller gets a reference to a block, which keeps the bytes valid until cache_release(), even if
 * the block is evicted meanwhile. Only such evicted blocks can take the cache past its capacity.
 * Thread-safe. */
#pragma once

#include "base/slice.h"

struct cache;
struct cache_block;

/* Names a block. The same key must always stand for the same bytes while the cache lives. Of keys
 * that differ only in `edition`, the cache keeps one at a time, so a new edition replaces the
 * old. */
struct cache_key {
    uint64_t file, offset, edition;
};

/* A precious block stays longer without being used. Indexes and filters are precious, since each
 * serves a whole table. */
enum cache_worth { CACHE_ORDINARY, CACHE_PRECIOUS };

int cache_new(uint64_t capacity_bytes, struct cache **cache_out);
void cache_free(struct cache *cache); /* takes NULL */

/* Lowers the capacity by `bytes`, so that the caller can use that memory, or raises it again if
 * `bytes` is negative. However much is lent, the cache keeps half of its capacity. */
void cache_lend(struct cache *cache, int64_t bytes);

/* Returns a reference to the block, or NULL if it is not cached. */
struct cache_block *cache_find(struct cache *cache, struct cache_key key);

/* Caches a copy of `bytes` and returns a reference to it, or NULL if memory ran out. The copy
 * replaces any edition of that key, and takes over that edition's standing against eviction. */
struct cache_block *cache_add(struct cache *cache, struct cache_key key, struct slice bytes,
                              enum cache_worth worth);

/* Both ignore the key's edition. The first does not count as a use of the block. */
bool cache_has_any_edition(struct cache *cache, struct cache_key key);
void cache_forget(struct cache *cache, struct cache_key key);

/* Notes a miss within a region, which the caller names as it would a block. Returns true if two
 * others fell there lately, so that reading the whole region is likely to pay. One would not show
 * that: a single stat misses a name, and then an inode nearby. A full cache remembers far fewer
 * misses, since there the region would push out other blocks. */
bool cache_note_miss(struct cache *cache, struct cache_key region);

struct slice cache_bytes(const struct cache_block *block);
void cache_release(struct cache_block *block); /* takes NULL */

struct cache_stats {
    uint64_t hits, misses, used_bytes, limit_bytes;
};

void cache_stats(struct cache *cache, struct cache_stats *stats_out);
