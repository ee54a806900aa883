/* An assertion that is cheap while it holds. */
#pragma once

#include <criterion/criterion.h>

#define MUST(call)                                      \
    do {                                                \
        long long result_ = (call);                     \
        if (result_)                                    \
            cr_assert_fail("%s: %lld", #call, result_); \
    } while (0)
