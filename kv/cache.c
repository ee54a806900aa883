/* Shards, each a hash table and a queue under one lock. A hit only renews the block's credit, and
 * eviction sends a block that has credit left round the queue again (CLOCK). An ordinary block
 * starts with none, so a scan does not push out what is in use. A cached block holds one reference
 * for the cache. */
#include "kv/cache.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/queue.h>

enum {
    MAX_SHARDS = 16,
    MIN_SHARD_BYTES = 4 * MIB, /* many times the largest filter */
    BYTES_PER_BUCKET = 2 * KIB,
    CPU_LINE_BYTES = 64,
    ORDINARY_CREDIT = 1,
    PRECIOUS_CREDIT = 4,
};

struct cache_block {
    TAILQ_ENTRY(cache_block) queue;
    struct cache_block *chain;
    struct cache_key key;
    size_t len;
    atomic_uint refs;
    uint8_t credit, full_credit;
    uint8_t bytes[];
};

struct shard {
    _Alignas(CPU_LINE_BYTES) pthread_mutex_t lock;
    struct cache_block **buckets;
    struct cache_stats stats;
    TAILQ_HEAD(, cache_block) queue;
};

struct cache {
    uint64_t shard_count, shard_bytes, buckets_per_shard;
    struct cache_block **buckets;
    struct shard shards[MAX_SHARDS];
};

int cache_new(uint64_t capacity_bytes, struct cache **cache_out)
{
    struct cache *cache = aligned_alloc(CPU_LINE_BYTES, sizeof *cache);
    if (!cache)
        return -ENOMEM;
    cache->shard_count = min_u64(max_u64(capacity_bytes / MIN_SHARD_BYTES, 1), MAX_SHARDS);
    cache->shard_bytes = capacity_bytes / cache->shard_count;
    cache->buckets_per_shard = min_u64(cache->shard_bytes / BYTES_PER_BUCKET + 1, UINT32_MAX);
    cache->buckets =
        calloc(cache->shard_count * cache->buckets_per_shard, sizeof(struct cache_block *));
    if (!cache->buckets) {
        free(cache);
        return -ENOMEM;
    }
    for (size_t i = 0; i < cache->shard_count; i++) {
        struct shard *shard = &cache->shards[i];
        *shard = (struct shard){.lock = PTHREAD_MUTEX_INITIALIZER,
                                .buckets = cache->buckets + i * cache->buckets_per_shard};
        TAILQ_INIT(&shard->queue);
    }
    *cache_out = cache;
    return 0;
}

void cache_free(struct cache *cache)
{
    if (!cache)
        return;
    for (size_t i = 0; i < cache->shard_count; i++) {
        struct shard *shard = &cache->shards[i];
        for (struct cache_block *block = TAILQ_FIRST(&shard->queue), *next; block; block = next) {
            next = TAILQ_NEXT(block, queue);
            cache_release(block);
        }
        pthread_mutex_destroy(&shard->lock);
    }
    free((void *)cache->buckets);
    free(cache);
}

struct slice cache_bytes(const struct cache_block *block)
{
    return slice_of(block->bytes, block->len);
}

void cache_release(struct cache_block *block)
{
    if (block && atomic_fetch_sub_explicit(&block->refs, 1, memory_order_acq_rel) == 1)
        free(block);
}

static uint64_t hash_of(struct cache_key key)
{
    const uint64_t golden_ratio = 0x9e3779b97f4a7c15U;
    uint64_t hash = (key.file * golden_ratio + key.offset) * golden_ratio;
    return (hash ^ hash >> 32) * golden_ratio;
}

static struct shard *lock_shard(struct cache *cache, struct cache_key key)
{
    struct shard *shard = &cache->shards[(uint32_t)hash_of(key) * cache->shard_count >> 32];
    pthread_mutex_lock(&shard->lock);
    return shard;
}

/* The link that leads to the key's block, or else the NULL that ends its chain. */
static struct cache_block **find_link(const struct cache *cache, struct shard *shard,
                                      struct cache_key key)
{
    uint64_t bucket = (hash_of(key) >> 32) * cache->buckets_per_shard >> 32;
    struct cache_block **link = &shard->buckets[bucket];
    while (*link && ((*link)->key.file != key.file || (*link)->key.offset != key.offset))
        link = &(*link)->chain;
    return link;
}

static void evict(const struct cache *cache, struct shard *shard, struct cache_key key)
{
    struct cache_block **link = find_link(cache, shard, key);
    struct cache_block *block = *link;
    if (!block)
        return;
    *link = block->chain;
    TAILQ_REMOVE(&shard->queue, block, queue);
    shard->stats.used_bytes -= sizeof *block + block->len;
    cache_release(block);
}

static void make_room(const struct cache *cache, struct shard *shard, uint64_t bytes)
{
    while (shard->stats.used_bytes + bytes > cache->shard_bytes) {
        struct cache_block *oldest = TAILQ_FIRST(&shard->queue);
        if (oldest->credit) {
            oldest->credit--;
            TAILQ_REMOVE(&shard->queue, oldest, queue);
            TAILQ_INSERT_TAIL(&shard->queue, oldest, queue);
        } else {
            evict(cache, shard, oldest->key);
        }
    }
}

struct cache_block *cache_find(struct cache *cache, struct cache_key key)
{
    struct shard *shard = lock_shard(cache, key);
    struct cache_block *block = *find_link(cache, shard, key);
    if (block) {
        atomic_fetch_add_explicit(&block->refs, 1, memory_order_relaxed);
        block->credit = block->full_credit;
        shard->stats.hits++;
    } else {
        shard->stats.misses++;
    }
    pthread_mutex_unlock(&shard->lock);
    return block;
}

struct cache_block *cache_add(struct cache *cache, struct cache_key key, struct slice bytes,
                              enum cache_worth worth)
{
    size_t charge = sizeof(struct cache_block) + bytes.len;
    struct cache_block *block = malloc(charge);
    if (!block)
        return NULL;
    bool fits = charge <= cache->shard_bytes;
    uint8_t credit = worth == CACHE_PRECIOUS ? PRECIOUS_CREDIT : ORDINARY_CREDIT;
    *block = (struct cache_block){.key = key,
                                  .len = bytes.len,
                                  .refs = fits ? 2 : 1,
                                  .credit = credit - 1,
                                  .full_credit = credit};
    if (bytes.len)
        memcpy(block->bytes, bytes.data, bytes.len);

    struct shard *shard = lock_shard(cache, key);
    evict(cache, shard, key);
    if (fits) {
        make_room(cache, shard, charge);
        *find_link(cache, shard, key) = block;
        TAILQ_INSERT_TAIL(&shard->queue, block, queue);
        shard->stats.used_bytes += charge;
    }
    pthread_mutex_unlock(&shard->lock);
    return block;
}

void cache_forget(struct cache *cache, struct cache_key key)
{
    struct shard *shard = lock_shard(cache, key);
    evict(cache, shard, key);
    pthread_mutex_unlock(&shard->lock);
}

void cache_stats(struct cache *cache, struct cache_stats *stats_out)
{
    *stats_out = (struct cache_stats){0};
    for (size_t i = 0; i < cache->shard_count; i++) {
        struct shard *shard = &cache->shards[i];
        pthread_mutex_lock(&shard->lock);
        stats_out->hits += shard->stats.hits;
        stats_out->misses += shard->stats.misses;
        stats_out->used_bytes += shard->stats.used_bytes;
        pthread_mutex_unlock(&shard->lock);
    }
}
