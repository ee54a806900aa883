/* Counts durations, in buckets that are an eighth of a doubling wide. Adding takes no lock, and any
 * thread may read meanwhile. All zero is an empty one. */
#pragma once

#include <stdatomic.h>

#include "base/codec.h"

enum { HISTOGRAM_BUCKETS = 304 }; /* the last takes all from about 17 minutes on */

struct histogram {
    _Atomic uint64_t sum_ns;
    _Atomic uint64_t buckets[HISTOGRAM_BUCKETS];
};

void histogram_add(struct histogram *histogram, uint64_t ns);

uint64_t histogram_count(const struct histogram *histogram);

/* The duration that `share` of those counted, from 0 to 1, do not exceed, to within 7%. Returns 0
 * if none were counted. */
uint64_t histogram_quantile_ns(const struct histogram *histogram, double share);

/* Leaves what was added since `earlier`, which is an older copy. */
void histogram_subtract(struct histogram *histogram, const struct histogram *earlier);

void histogram_encode(const struct histogram *histogram, struct buf *out);
void histogram_decode(struct reader *in, struct histogram *histogram_out);
