/* The cache is divided into shards, each of which is a hash table and two queues under one lock.
 * Eviction follows S3-FIFO. A new block starts in a short trial queue. It joins the main queue only
 * if it is used again there, or is added again soon after its eviction, so a scan does not push out
 * the blocks that are in use.
 *
 * A hit moves nothing, and only adds to the block's credit. When a block with credit comes up for
 * eviction, it pays one credit and goes to the back of the main queue. The cache has one reference
 * of its own to each block in it. */
#include "kv/util/cache.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/queue.h>

#include "base/lock.h"

enum {
    MAX_SHARDS = 16,
    MIN_SHARD_BYTES = 4 * MIB, /* many times the largest filter */
    BYTES_PER_BUCKET = KIB,
    CPU_LINE_BYTES = 64,
    MAX_CREDIT = 4,
    BYTES_PER_TRIAL_BYTE = 16,
    MISSES_KEPT = 256,
    MISSES_KEPT_WHEN_FULL = 8,
};

enum queue_name { QUEUE_TRIAL, QUEUE_MAIN, QUEUES };

struct cache_block {
    TAILQ_ENTRY(cache_block) queue;
    struct cache_block *chain;
    struct cache_key key;
    size_t len;
    atomic_uint refs;
    uint8_t credit, queue_name;
    uint8_t bytes[];
};

struct bucket {
    struct cache_block *chain;
    uint64_t ghost; /* the hash of this bucket's last block to be evicted from the trial queue */
};

struct queue {
    TAILQ_HEAD(, cache_block) blocks;
    uint64_t bytes;
};

struct shard {
    _Alignas(CPU_LINE_BYTES) struct lock lock;
    struct bucket *buckets;
    uint64_t bucket_count, limit_bytes, hits, misses;
    struct queue queues[QUEUES];
};

struct cache {
    uint64_t shard_count, shard_bytes;
    _Atomic uint64_t lent_bytes;
    struct bucket *buckets;
    _Atomic uint64_t missed[MISSES_KEPT]; /* regions with their counts; a race costs only speed */
    struct shard shards[MAX_SHARDS];
};

int cache_new(uint64_t capacity_bytes, struct cache **cache_out)
{
    struct cache *cache = aligned_alloc(CPU_LINE_BYTES, sizeof *cache);
    if (!cache)
        return -ENOMEM;
    cache->shard_count = min_u64(max_u64(capacity_bytes / MIN_SHARD_BYTES, 1), MAX_SHARDS);
    uint64_t shard_bytes = capacity_bytes / cache->shard_count;
    cache->shard_bytes = shard_bytes;
    cache->lent_bytes = 0;
    for (size_t i = 0; i < MISSES_KEPT; i++)
        atomic_init(&cache->missed[i], 0);
    uint64_t bucket_count = min_u64(shard_bytes / BYTES_PER_BUCKET + 1, UINT32_MAX);
    cache->buckets = calloc(cache->shard_count * bucket_count, sizeof *cache->buckets);
    if (!cache->buckets) {
        free(cache);
        return -ENOMEM;
    }
    for (size_t i = 0; i < cache->shard_count; i++) {
        struct shard *shard = &cache->shards[i];
        *shard = (struct shard){.lock = LOCK_OF(LOCK_CACHE_SHARD),
                                .buckets = cache->buckets + i * bucket_count,
                                .bucket_count = bucket_count,
                                .limit_bytes = shard_bytes};
        for (size_t name = 0; name < QUEUES; name++)
            TAILQ_INIT(&shard->queues[name].blocks);
    }
    *cache_out = cache;
    return 0;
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

/* ---- One shard ---- */

static uint64_t hash_of(struct cache_key key)
{
    const uint64_t golden_ratio = 0x9e3779b97f4a7c15U;
    uint64_t hash = (key.file * golden_ratio + key.offset) * golden_ratio;
    return (hash ^ hash >> 32) * golden_ratio;
}

static struct shard *lock_shard(struct cache *cache, struct cache_key key)
{
    struct shard *shard = &cache->shards[(uint32_t)hash_of(key) * cache->shard_count >> 32];
    lock_acquire(&shard->lock);
    return shard;
}

static struct bucket *bucket_of(const struct shard *shard, struct cache_key key)
{
    return &shard->buckets[(hash_of(key) >> 32) * shard->bucket_count >> 32];
}

/* Returns the link that points to the key's block, of any edition. If there is no such block, that
 * is the NULL link at the end of the bucket's chain. */
static struct cache_block **find_link(const struct shard *shard, struct cache_key key)
{
    struct cache_block **link = &bucket_of(shard, key)->chain;
    while (*link && ((*link)->key.file != key.file || (*link)->key.offset != key.offset))
        link = &(*link)->chain;
    return link;
}

static uint64_t charge_of(const struct cache_block *block)
{
    return sizeof *block + block->len;
}

static uint64_t used_bytes(const struct shard *shard)
{
    return shard->queues[QUEUE_TRIAL].bytes + shard->queues[QUEUE_MAIN].bytes;
}

static void enqueue(struct shard *shard, struct cache_block *block)
{
    struct queue *queue = &shard->queues[block->queue_name];
    TAILQ_INSERT_TAIL(&queue->blocks, block, queue);
    queue->bytes += charge_of(block);
}

static void dequeue(struct shard *shard, struct cache_block *block)
{
    struct queue *queue = &shard->queues[block->queue_name];
    TAILQ_REMOVE(&queue->blocks, block, queue);
    queue->bytes -= charge_of(block);
}

static void evict(struct shard *shard, struct cache_key key)
{
    struct cache_block **link = find_link(shard, key);
    struct cache_block *block = *link;
    if (!block)
        return;
    *link = block->chain;
    dequeue(shard, block);
    cache_release(block);
}

static void make_room(struct shard *shard, uint64_t bytes)
{
    struct queue *trial = &shard->queues[QUEUE_TRIAL], *kept = &shard->queues[QUEUE_MAIN];
    while (used_bytes(shard) + bytes > shard->limit_bytes) {
        bool ends_trial = trial->bytes > shard->limit_bytes / BYTES_PER_TRIAL_BYTE || !kept->bytes;
        struct cache_block *oldest = TAILQ_FIRST(&(ends_trial ? trial : kept)->blocks);
        if (oldest->credit) {
            dequeue(shard, oldest);
            oldest->credit--;
            oldest->queue_name = QUEUE_MAIN;
            enqueue(shard, oldest);
            continue;
        }
        if (ends_trial)
            bucket_of(shard, oldest->key)->ghost = hash_of(oldest->key);
        evict(shard, oldest->key);
    }
}

static void insert(struct shard *shard, struct cache_block *block)
{
    const struct cache_block *old = *find_link(shard, block->key);
    if (old) {
        block->credit = old->credit;
        block->queue_name = old->queue_name;
        evict(shard, block->key);
    } else if (bucket_of(shard, block->key)->ghost == hash_of(block->key)) {
        block->queue_name = QUEUE_MAIN;
    }
    if (charge_of(block) > shard->limit_bytes)
        return;
    make_room(shard, charge_of(block));
    block->refs = 2;
    *find_link(shard, block->key) = block;
    enqueue(shard, block);
}

/* ---- The whole ---- */

void cache_free(struct cache *cache)
{
    if (!cache)
        return;
    for (struct shard *shard = cache->shards; shard < cache->shards + cache->shard_count; shard++) {
        make_room(shard, shard->limit_bytes);
    }
    free(cache->buckets);
    free(cache);
}

void cache_lend(struct cache *cache, int64_t bytes)
{
    cache->lent_bytes += (uint64_t)bytes;
    for (struct shard *shard = cache->shards; shard < cache->shards + cache->shard_count; shard++) {
        lock_acquire(&shard->lock);
        uint64_t lent = min_u64(cache->lent_bytes / cache->shard_count, cache->shard_bytes / 2);
        shard->limit_bytes = cache->shard_bytes - lent;
        make_room(shard, 0);
        lock_release(&shard->lock);
    }
}

struct cache_block *cache_find(struct cache *cache, struct cache_key key)
{
    struct shard *shard = lock_shard(cache, key);
    struct cache_block *block = *find_link(shard, key);
    if (block && block->key.edition == key.edition) {
        atomic_fetch_add_explicit(&block->refs, 1, memory_order_relaxed);
        if (block->credit < MAX_CREDIT)
            block->credit++;
        shard->hits++;
    } else {
        block = NULL;
        shard->misses++;
    }
    lock_release(&shard->lock);
    return block;
}

struct cache_block *cache_add(struct cache *cache, struct cache_key key, struct slice bytes,
                              enum cache_worth worth)
{
    struct cache_block *block = malloc(sizeof *block + bytes.len);
    if (!block)
        return NULL;
    *block = (struct cache_block){.key = key, .len = bytes.len, .refs = 1};
    if (worth == CACHE_PRECIOUS) {
        block->credit = MAX_CREDIT;
        block->queue_name = QUEUE_MAIN;
    }
    if (bytes.len)
        memcpy(block->bytes, bytes.data, bytes.len);

    struct shard *shard = lock_shard(cache, key);
    insert(shard, block);
    lock_release(&shard->lock);
    return block;
}

bool cache_has_any_edition(struct cache *cache, struct cache_key key)
{
    struct shard *shard = lock_shard(cache, key);
    bool has = *find_link(shard, key) != NULL;
    lock_release(&shard->lock);
    return has;
}

void cache_forget(struct cache *cache, struct cache_key key)
{
    struct shard *shard = lock_shard(cache, key);
    evict(shard, key);
    lock_release(&shard->lock);
}

bool cache_note_miss(struct cache *cache, struct cache_key region)
{
    enum { MISSES_TO_PAY = 3 };
    struct shard *shard = lock_shard(cache, region);
    bool is_full = used_bytes(shard) > shard->limit_bytes - shard->limit_bytes / 8;
    lock_release(&shard->lock);

    uint64_t hash = hash_of(region);
    _Atomic uint64_t *place =
        &cache->missed[(hash >> 32) % (is_full ? MISSES_KEPT_WHEN_FULL : MISSES_KEPT)];
    uint64_t mark = hash * MISSES_TO_PAY, earlier = *place - mark;

    if (earlier >= MISSES_TO_PAY)
        earlier = 0; /* the place had another region */
    bool pays = earlier + 1 == MISSES_TO_PAY;
    *place = pays ? 0 : mark + earlier + 1;
    return pays;
}

void cache_stats(struct cache *cache, struct cache_stats *stats_out)
{
    *stats_out = (struct cache_stats){0};
    for (struct shard *shard = cache->shards; shard < cache->shards + cache->shard_count; shard++) {
        lock_acquire(&shard->lock);
        stats_out->hits += shard->hits;
        stats_out->misses += shard->misses;
        stats_out->used_bytes += used_bytes(shard);
        stats_out->limit_bytes += shard->limit_bytes;
        lock_release(&shard->lock);
    }
}
