/* Each doubling of latency is cut into the same number of equal buckets. */
#include "tests/bench/kv/latency.h"

enum { STEPS = 1 << LATENCY_STEP_BITS };

static unsigned bucket_of(uint64_t ns)
{
    unsigned doublings = 0;

    while (ns >> doublings >= 2 * STEPS)
        doublings++;
    return doublings * STEPS + (unsigned)(ns >> doublings);
}

static uint64_t bucket_end_ns(unsigned bucket)
{
    unsigned doublings = bucket < STEPS ? 0 : bucket / STEPS - 1;

    return (uint64_t)(bucket - doublings * STEPS + 1) << doublings;
}

void latency_add(struct latency *latency, uint64_t ns)
{
    latency->buckets[bucket_of(ns)]++;
    latency->count++;
    latency->max_ns = max_u64(latency->max_ns, ns);
}

uint64_t latency_quantile_ns(const struct latency *latency, double share)
{
    uint64_t seen = 0;

    for (unsigned bucket = 0; bucket < LATENCY_BUCKETS; bucket++) {
        seen += latency->buckets[bucket];
        if ((double)seen >= share * (double)latency->count)
            return min_u64(bucket_end_ns(bucket), latency->max_ns);
    }
    return latency->max_ns;
}
