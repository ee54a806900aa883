/* Colocation: the leader runs on the core of a lone client that sends one request after another.
 * The two then take turns on that core, which is much faster than waking another core for each
 * reply, and leaves that core free.
 *
 * The kernel wakes a client on its own core only if that core counts as idle. So a colocated leader
 * runs as SCHED_IDLE, where any busy thread can starve it. A thread at the usual priority, the
 * minder, restores a leader that makes no progress for a moment. It needs the right to raise a
 * thread's priority, which an ordinary user lacks; without that right nothing is colocated. */
#pragma once

#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>

#include "fs/fuse/util/protocol.h"

struct worker;

/* A thread that waits to be called. */
struct colocation_helper {
    pthread_t thread;
    bool is_started;
    sem_t call;
    atomic_bool takes_call; /* it has nothing to do */
};

/* Part of the daemon. It has no lock, since a starved leader must never hold the minder up. */
struct colocation {
    struct colocation_helper minder;
    /* Finds the client's core. That may wait for the client, and so for a starved leader. */
    struct colocation_helper scout;
    atomic_bool is_ending;

    /* From the live mount's leader. */
    atomic_int client;       /* the thread that sent the last request */
    atomic_int credit;       /* rises while colocation would pay, and falls otherwise */
    atomic_uint requests;    /* shows progress */
    atomic_int thread;       /* that is colocated, or 0 */
    _Atomic uint64_t served; /* requests that a colocated leader has taken */

    atomic_bool is_allowed; /* from the minder */
    atomic_int core;        /* from the scout; negative if it is unknown or out of reach */
};

void colocation_start(struct colocation *colocation);

/* Call it once no worker is left, and no client can be waiting for the live mount. */
void colocation_stop(struct colocation *colocation);

/* ---- A worker calls these for itself ---- */

/* Tells of a request that this leader has read, and moves the leader as the minder advises. */
void colocation_note_request(struct worker *worker, const struct fuse_in_header *header);

/* Colocates a leader, or ends that, as the minder advises. */
void colocation_follow(struct worker *worker);

/* Gives the thread its usual priority and cores, if it is colocated. It must do so before it blocks
 * or parks, and before it starts a thread, which would inherit both. */
void colocation_leave(struct worker *worker);
