/* The real host behind base/io.h: io_uring and O_DIRECT, or plain calls and buffered I/O where the
 * host refuses them, which it says once. */
#pragma once

#include "base/io.h"

struct host_options {
    struct msg_sink messages;
    bool read_only;                         /* every change returns -EROFS */
    bool no_uring, no_direct, no_fallocate; /* behave as on a host that refuses these */
    unsigned max_open_files; /* for IO_READ handles; 0 derives it from RLIMIT_NOFILE */
};

/* Opens the directory `path`, and changes nothing in it. */
int host_open(const char *path, const struct host_options *options, struct io **io_out,
              struct why *why);

/* Locks the store until io_free(), shared if it was opened read-only. The lock is on the directory
 * and, for hosts that share only file locks between machines, on the file HOST_LOCK_NAME if that
 * exists. Returns -EBUSY if someone else still holds it after `wait_ns`. */
int host_lock(struct io *io, uint64_t wait_ns);

#define HOST_LOCK_NAME "lock"
