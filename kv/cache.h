/* Inside kv: verified blocks of tables, indexes and filters included, within a budget of bytes.
 * Only blocks that someone still holds after their eviction can exceed it. Thread-safe. */
#pragma once

#include "base/slice.h"

struct cache;
struct cache_block;

/* A file number must not be given to other contents while the cache lives. */
struct cache_key {
    uint64_t file, offset;
};

/* How long an unused block stays. An index or a filter serves a whole table. */
enum cache_worth { CACHE_ORDINARY, CACHE_PRECIOUS };

int cache_new(uint64_t capacity_bytes, struct cache **cache_out);
void cache_free(struct cache *cache); /* takes NULL */

/* Returns the block, held, or NULL. */
struct cache_block *cache_find(struct cache *cache, struct cache_key key);

/* Returns a held copy of `bytes`, or NULL if memory ran out. It replaces any block of that key. */
struct cache_block *cache_add(struct cache *cache, struct cache_key key, struct slice bytes,
                              enum cache_worth worth);

void cache_forget(struct cache *cache, struct cache_key key);

struct slice cache_bytes(const struct cache_block *block);
void cache_release(struct cache_block *block); /* takes NULL */

struct cache_stats {
    uint64_t hits, misses, used_bytes;
};

void cache_stats(struct cache *cache, struct cache_stats *stats_out);
