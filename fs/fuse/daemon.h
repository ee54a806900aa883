/* The daemon: one store, served on one mount point. */
#pragma once

#include "base/msg.h"

struct mount_options {
    bool read_only, allow_other, suid, dev, noexec, relatime, sync, dirsync;
    bool writethrough, blkdev, no_gc;
    uint64_t memory_bytes; /* 0 for the default */
};

struct daemon_config {
    const char *store, *dir; /* absolute, without symbolic links */
    struct mount_options options;
    struct msg_sink messages;
    void (*ready)(void *context); /* called once the mount point serves */
    void *context;
};

/* Mounts, and serves until an unmount, SIGTERM, SIGINT or SIGHUP. Returns 0 if all is then durable.
 * Call it before the process has other threads: it takes over signals, and briefly stderr. */
int daemon_run(const struct daemon_config *config, struct why *why);
