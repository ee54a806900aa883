/* A store so small that flushes, compactions and new segments happen all the time. */
#pragma once

#include <stdlib.h>

#include "kv/kv.h"

static inline struct super tiny_super(struct io *io)
{
    struct super super;
    if (super_init(io, 0, "tiny", &super, NULL))
        abort();
    super.segment_bytes = 256 * KIB;
    super.unit_bytes = 128 * KIB;
    return super;
}

static inline struct kv_options tiny_options(void)
{
    return (struct kv_options){.memory_bytes = 2 * MIB,
                               .memtable_bytes = 16 * KIB,
                               .log_span_bytes = 512 * KIB,
                               .level1_bytes = 32 * KIB,
                               .level0_runs = 2};
}
