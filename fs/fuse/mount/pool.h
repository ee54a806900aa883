/* The worker pool: the threads that serve the live mount and all mounted snapshots. At most one
 * worker is the leader of a mount, and only the leader reads that mount's requests. A leader that
 * is about to block gives up the lead, so that another worker can take the next request. */
#pragma once

#include "fs/fuse/mount/server.h"

/* An inbox has room for the largest WRITE with its headers, wherever in a block those start. */
enum { INBOX_BYTES = REQUEST_MAX_BYTES + 2 * FS_BLOCK };

/* One thread of the pool. No other thread uses it, but for the link in `write_back`. */
struct worker {
    struct server *server; /* the mount that it works for */
    bool is_leader;        /* any call that may block can clear this */
    bool may_poll;         /* the daemon has more than one core */
    bool is_colocated;     /* with its client, on `core`: see colocation.h */
    int core;
    uint8_t *inbox;   /* INBOX_BYTES, aligned to FS_BLOCK, for reading a request into */
    uint8_t *scratch; /* REQUEST_MAX_BYTES, aligned likewise, for building a reply */
    struct write_back write_back;
    unsigned fetches_to_skip; /* READs to serve without a fetch, since the device was slow */
};

/* Starts the daemon's pool with one worker; it grows as needed. A worker runs `work` each time that
 * it becomes a mount's leader, and parks or goes to another mount when `work` returns. */
int pool_start(struct server *live, void (*work)(struct worker *worker));

/* Waits until the workers have finished the requests that they have read, and frees the pool. */
void pool_stop(struct daemon *daemon);

/* Has the pool serve a mounted snapshot too. */
int pool_add_snapshot(struct server *snapshot);

/* Waits until no worker serves the snapshot. After pool_stop() it does nothing. */
void pool_remove_snapshot(struct server *snapshot);

/* Work for a mount that does not come from its device. */
struct pool_task {
    void (*run)(struct worker *worker, struct pool_task *task);

    STAILQ_ENTRY(pool_task) link; /* private from here on */
    struct server *server;
};

/* Has some worker run the task, as one that works for this mount but need not lead it. Any thread
 * may call it. The task must have ended before the mount is removed or the pool is stopped. */
void pool_post(struct server *server, struct pool_task *task);

/* ---- These act on the calling thread, which must be a worker unless they say otherwise ---- */

/* Whether this worker is the leader of a mount that is still to be served. */
bool pool_may_read(void);

/* Whether the mount that this worker works for is to have no more leaders. */
bool pool_is_ending(void);

/* Whether this worker should return from its work after each request. That is so while no worker is
 * parked, since another mount may then be waiting for one. */
bool pool_must_move_on(void);

/* Gives up the lead. This is the hook for io_on_block(), and any thread may call it. */
void pool_on_block(void *unused);

/* Takes the lead back, unless another worker has taken it. Done just before a reply, this spares
 * the client's next request the cost of waking a thread. */
void pool_resume(void);

/* These surround a call in which the kernel may wait for other requests to be answered. The first
 * makes sure that another worker is there to answer them, and fails if it cannot. */
int pool_begin_kernel_wait(void);
void pool_end_kernel_wait(void);
