/* One fault of each kind, to be planted in the sample store, and what fsck must make of it. */
#pragma once

#include "tests/fsck/plant.h"

struct fault {
    const char *name;
    void (*plant)(struct planter *planter);
    enum fsck_mode mode; /* the least that mends it */
    const char *finding; /* in the report of a check */

    /* These may be NULL. */
    const char *told;    /* in the report of the repair */
    const char *changes; /* paths that start so may change, as may lost+found; no others */
    const char *listed;  /* in the listing afterwards */
};

extern const struct fault faults[];
extern const size_t fault_count;

/* A copy of the sample, with the fault. */
struct simdisk *fault_plant(struct simdisk *sample, const struct fault *fault);
