/* The checker as a library, so that tests can run it on a simulated disk. */
#pragma once

#include "base/io.h"

enum fsck_mode {
    FSCK_CHECK, /* changes nothing */
    FSCK_PREEN, /* makes the repairs that lose nothing */
    FSCK_REPAIR,
};

struct fsck_options {
    enum fsck_mode mode;
    bool data;              /* also read and verify all contents */
    uint64_t memory_bytes;  /* 0 for the default */
    struct msg_sink report; /* one line for each problem, repair and loss */
    void (*progress)(void *context, const char *stage, uint64_t done, uint64_t total); /* or NULL */
    void *context;
};

struct fsck_result {
    uint64_t problems, repaired;
    uint64_t inodes, directories, data_bytes;
};

/* The caller holds the store's lock. Returns 0 if the check ran, whatever it found, and an error
 * with `why` if it could not: no store, a newer format, no memory. */
int fsck_run(struct io *io, const struct fsck_options *options, struct fsck_result *result_out,
             struct why *why);
