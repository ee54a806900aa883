/* Makes the real host misbehave, by wrapping the calls that base/ makes. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>

struct quirks {
    bool direct_is_invalid; /* a transfer on an O_DIRECT descriptor gives EINVAL */
    bool stammers;          /* transfers are short, or interrupted, in turn */
    int write_errno, sync_errno;
    int fallocate_errno;   /* after half of the range is done */
    int submit_errno;      /* of io_uring_submit() */
    atomic_uint transfers; /* counts the plain reads and writes */
};

extern struct quirks quirks;
