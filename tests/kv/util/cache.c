/* The block cache: what it keeps, what it evicts, and threads that share it. */
#include <criterion/criterion.h>
#include <pthread.h>

#include "base/codec.h"
#include "kv/util/cache.h"
#include "tests/support/rng.h"

TestSuite(cache, .timeout = 60);
TestSuite(cache_threads, .timeout = 60);

enum { BLOCK_BYTES = 4000 };

static struct cache *new_cache(uint64_t bytes)
{
    struct cache *cache;
    cr_assert_eq(cache_new(bytes, &cache), 0);
    return cache;
}

static struct cache_key key_of_block(uint64_t n)
{
    return (struct cache_key){.file = n % 7, .offset = n};
}

static struct cache_block *add_block(struct cache *cache, uint64_t n, enum cache_worth worth)
{
    uint8_t bytes[BLOCK_BYTES] = {0};
    store_le64(bytes, n);
    return cache_add(cache, key_of_block(n), slice_of(bytes, sizeof bytes), worth);
}

static struct cache_block *find_block(struct cache *cache, uint64_t n)
{
    return cache_find(cache, key_of_block(n));
}

static bool is_cached(struct cache *cache, uint64_t n)
{
    struct cache_block *block = find_block(cache, n);
    cache_release(block);
    return block != NULL;
}

Test(cache, keeps_to_its_budget_and_counts_hits)
{
    struct cache *cache = new_cache(12 * MIB);
    enum { BLOCKS = 10000 };
    uint64_t cached = 0;
    for (uint64_t n = 0; n < BLOCKS; n++)
        cache_release(add_block(cache, n, CACHE_ORDINARY));
    for (uint64_t n = 0; n < BLOCKS; n++)
        cached += is_cached(cache, n);

    struct cache_stats stats;
    cache_stats(cache, &stats);
    cr_assert_leq(stats.used_bytes, 12 * MIB);
    cr_assert_gt(cached * BLOCK_BYTES, 11 * MIB);
    cr_assert(stats.hits == cached && stats.misses == BLOCKS - cached);
    cache_free(cache);
}

Test(cache, a_scan_spares_blocks_in_use_and_precious_ones)
{
    struct cache *cache = new_cache(100 * BLOCK_BYTES);
    cache_release(add_block(cache, 0, CACHE_ORDINARY));
    cache_release(add_block(cache, 1, CACHE_PRECIOUS));
    for (uint64_t n = 2; n < 300; n++) {
        cache_release(add_block(cache, n, CACHE_ORDINARY));
        if (n % 50 == 0)
            cr_assert(is_cached(cache, 0));
    }
    cr_assert(is_cached(cache, 1));
    cr_assert_not(is_cached(cache, 2));
    cache_free(cache);
}

Test(cache, a_block_that_comes_back_soon_outlasts_a_scan)
{
    struct cache *cache = new_cache(100 * BLOCK_BYTES);
    for (uint64_t n = 1; n <= 100; n++)
        cache_release(add_block(cache, n, CACHE_ORDINARY));
    cr_assert_not(is_cached(cache, 1));
    for (uint64_t n = 1; n < 100000; n += 100)
        cache_release(add_block(cache, n, CACHE_ORDINARY));
    cr_assert(is_cached(cache, 1));
    cache_free(cache);
}

Test(cache, a_new_edition_takes_the_place_of_the_old)
{
    struct cache *cache = new_cache(MIB);
    struct cache_key newer = key_of_block(3);
    newer.edition++;
    cr_assert_not(cache_has_any_edition(cache, newer));
    cache_release(add_block(cache, 3, CACHE_ORDINARY));
    cr_assert(cache_has_any_edition(cache, newer));
    cr_assert_null(cache_find(cache, newer));

    cache_release(cache_add(cache, newer, slice_of_text("new"), CACHE_ORDINARY));
    struct cache_block *found = cache_find(cache, newer);
    cr_assert(found && slice_equal(cache_bytes(found), slice_of_text("new")));
    cr_assert_not(is_cached(cache, 3));
    cache_release(found);
    cache_free(cache);
}

Test(cache, a_block_in_use_outlasts_its_eviction)
{
    struct cache *cache = new_cache(MIB), *too_small = new_cache(0);
    struct cache_block *held[] = {add_block(cache, 3, CACHE_ORDINARY),
                                  add_block(cache, 3, CACHE_ORDINARY),
                                  add_block(too_small, 3, CACHE_PRECIOUS)};
    cache_forget(cache, key_of_block(3));
    cr_assert_not(is_cached(cache, 3) || is_cached(too_small, 3));
    for (size_t i = 0; i < COUNT_OF(held); i++) {
        cr_assert_eq(load_le64(cache_bytes(held[i]).data), 3);
        cache_release(held[i]);
    }
    cache_free(cache);
    cache_free(too_small);
}

/* Returns NULL if every block was the one asked for. */
static void *use_cache(void *cache)
{
    struct rng rng = {(uint64_t)pthread_self()};
    bool wrong = false;
    for (int i = 0; i < 30000; i++) {
        uint64_t n = rng_below(&rng, 100);
        struct cache_block *block = find_block(cache, n) ?: add_block(cache, n, CACHE_ORDINARY);
        wrong |= load_le64(cache_bytes(block).data) != n;
        cache_release(block);
    }
    return wrong ? cache : NULL;
}

Test(cache_threads, gives_the_right_blocks_while_evicting)
{
    struct cache *cache = new_cache(30 * BLOCK_BYTES);
    pthread_t threads[3];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        cr_assert_eq(pthread_create(&threads[i], NULL, use_cache, cache), 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        void *wrong;
        pthread_join(threads[i], &wrong);
        cr_assert_null(wrong);
    }
    cache_free(cache);
}

/* Misses three times in each of many regions, in rounds. Returns how often that was noticed. */
static unsigned repeated_misses_noticed(struct cache *cache, uint64_t first)
{
    unsigned noticed = 0;
    for (unsigned round = 0; round < 3; round++)
        for (uint64_t region = first; region < first + 64; region++)
            noticed += cache_note_miss(cache, (struct cache_key){.file = 9, .offset = region});
    return noticed;
}

Test(cache, scattered_misses_count_as_repeated_only_while_there_is_room)
{
    struct cache *cache = new_cache(MIB);
    cr_assert_geq(repeated_misses_noticed(cache, 0), 32);
    for (uint64_t n = 0; n < 2 * MIB / BLOCK_BYTES; n++)
        cache_release(add_block(cache, n, CACHE_ORDINARY));
    cr_assert_leq(repeated_misses_noticed(cache, 1000), 2);

    struct cache_key region = {.file = 10};
    cr_assert_not(cache_note_miss(cache, region));
    cr_assert_not(cache_note_miss(cache, region));
    cr_assert(cache_note_miss(cache, region));
    cache_free(cache);
}
