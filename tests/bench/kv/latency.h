/* A histogram of latencies, exact to about 3%. All zero is an empty one. */
#pragma once

#include "base/slice.h"

enum { LATENCY_STEP_BITS = 5, LATENCY_BUCKETS = 64 << LATENCY_STEP_BITS };

struct latency {
    uint64_t count, max_ns;
    uint64_t buckets[LATENCY_BUCKETS];
};

void latency_add(struct latency *latency, uint64_t ns);

/* What `share` of them did not exceed. */
uint64_t latency_quantile_ns(const struct latency *latency, double share);
