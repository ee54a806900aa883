/* Durations counted in buckets. */
#include "base/histogram.h"

#include <criterion/criterion.h>

TestSuite(histogram, .timeout = 20);

static bool is_near(uint64_t got, uint64_t wanted)
{
    return max_u64(got, wanted) - min_u64(got, wanted) <= wanted * 7 / 100;
}

Test(histogram, any_duration_comes_back_within_seven_percent)
{
    for (uint64_t ns = 0; ns < 1000 * SECOND_NS; ns += ns / 37 + 1) {
        struct histogram histogram = {0};
        histogram_add(&histogram, ns);
        if (!is_near(histogram_quantile_ns(&histogram, 0.5), ns))
            cr_assert_fail("%llu ns", (unsigned long long)ns);
    }
}

Test(histogram, quantiles_follow_the_ranks_even_with_an_endless_duration)
{
    struct histogram histogram = {0};

    cr_assert_eq(histogram_quantile_ns(&histogram, 0.99), 0);
    for (uint64_t us = 1; us < 1000; us++)
        histogram_add(&histogram, us * 1000);
    histogram_add(&histogram, UINT64_MAX);
    cr_assert_eq(histogram_count(&histogram), 1000);
    cr_assert(is_near(histogram_quantile_ns(&histogram, 0), 1000));
    cr_assert(is_near(histogram_quantile_ns(&histogram, 0.5), 500000));
    cr_assert(is_near(histogram_quantile_ns(&histogram, 0.99), 990000));
    cr_assert_gt(histogram_quantile_ns(&histogram, 1), 1000 * SECOND_NS);
}

Test(histogram, taking_away_an_earlier_copy_leaves_what_came_since)
{
    struct histogram histogram = {0}, earlier;
    struct buf bytes = {0};

    histogram_add(&histogram, 100);
    histogram_encode(&histogram, &bytes);
    struct reader in = reader_of(buf_slice(&bytes));
    histogram_decode(&in, &earlier);
    cr_assert(reader_finished(&in));
    buf_free(&bytes);

    histogram_add(&histogram, 5000);
    histogram_subtract(&histogram, &earlier);
    cr_assert(histogram_count(&histogram) == 1 && histogram.sum_ns == 5000);
    cr_assert(is_near(histogram_quantile_ns(&histogram, 0), 5000));
}
