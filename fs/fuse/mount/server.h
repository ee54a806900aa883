/* The daemon's state. A daemon serves one live mount and any number of mounted snapshots. What they
 * all share is in `struct daemon`, and each of them has a `struct server`.
 *
 * Neither has a lock. A plain member is set before the mount's first request is served, and a part
 * that changes has its own header and lock. */
#pragma once

#include "fs/fuse/daemon.h"
#include "fs/fuse/mount/arrivals.h"
#include "fs/fuse/mount/aside.h"
#include "fs/fuse/mount/colocation.h"
#include "fs/fuse/mount/gate.h"
#include "fs/fuse/mount/pages.h"
#include "fs/fuse/mount/remounts.h"
#include "fs/fuse/mount/syncs.h"
#include "fs/fuse/mount/terms.h"
#include "fs/fuse/mount/writers.h"
#include "fs/fuse/util/traffic.h"

struct daemon {
    struct io *io;
    struct kv_source *source;  /* follows replica=; see fs/tool/source.h */
    int store_dir;             /* open on the store; negative if the host cannot lock it */
    int alarm;                 /* an eventfd that wakes the main thread */
    struct worker_pool *pool;  /* NULL unless it is running */
    struct commands *commands; /* what commands remember between requests */
    struct snapdir *snapdir;   /* NULL unless the live mount has one */
    bool evicts;               /* the store did so, or had done so, when it was opened */
    struct aside aside;
    struct colocation colocation;
    struct gate gate;
    struct traffic traffic;
};

struct server {
    struct daemon *daemon;
    const struct daemon_config *config; /* with the options as they were given at the mount */
    bool is_snapshot;
    bool is_snapdir; /* it shows all snapshots, and counts as one too */
    struct fs *fs;

    struct fuse_session *session; /* libfuse's record of the mount */
    int device;                   /* open on /dev/fuse */
    dev_t mount_dev;              /* the st_dev of the mount's files */
    atomic_bool is_disconnected;  /* a worker has found that the kernel ended the connection */
    struct terms terms;

    struct arrivals arrivals;
    struct aside_of_mount aside;
    struct pages pages;
    struct writers writers;
    struct syncs syncs;
    struct remounts remounts;

    atomic_bool removed_a_name; /* since room_may_come() last waited */
    _Atomic uint64_t pass;      /* see callers_pass() */

    struct polling polling; /* for requests; only the mount's leader uses it */
};

/* Sets up the parts. It mounts nothing, and leaves `fs` for the caller to open and close. */
void server_init(struct server *server, struct daemon *daemon, const struct daemon_config *config);
void server_destroy(struct server *server);
