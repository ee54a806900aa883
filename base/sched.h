/* The one owner of background work. A job is a step function that does a bounded piece of work and
 * returns; between steps the most urgent ready job goes first. With no threads the caller drives
 * the steps, which makes a run repeatable. Thread-safe. */
#pragma once

#include <pthread.h>

#include "base/io.h"

/* Most urgent first. Commits and flushes have threads of their own, so nothing holds them up. */
enum job_class {
    JOB_COMMIT,
    JOB_FLUSH,
    JOB_LEVEL0,
    JOB_DEEP,
    JOB_GC,
    JOB_CHORE, /* jobs of the tree's user, which may take that user's locks */
    JOB_CLASSES,
};

#define JOB_NEVER UINT64_MAX

/* A job never runs on two threads at once. `step` returns the nanoseconds until it wants to run
 * again: 0 if there is more to do now, JOB_NEVER to sleep until woken. */
struct sched_job {
    enum job_class class;
    uint64_t (*step)(struct sched_job *job);

    struct sched_job *next; /* private from here on */
    _Atomic uint64_t due_ns;
    bool added, running;
    pthread_t runner;
    unsigned waits; /* calls of sched_wait() that its step is in */
};

struct sched;

int sched_new(struct io *io, bool threaded, struct sched **sched_out);
void sched_free(struct sched *sched); /* after its jobs are removed; takes NULL */

/* The job starts asleep. */
void sched_add(struct sched *sched, struct sched_job *job);

/* Waits for a running step to end. A later wake of the job does nothing. */
void sched_remove(struct sched *sched, struct sched_job *job);

/* Has the job run within `delay_ns`, or sooner if it was due sooner. A wake during a step is not
 * lost. May be called with any lock held. */
void sched_wake(struct sched *sched, struct sched_job *job, uint64_t delay_ns);

/* Waits until `ready`, which is tried at once and after each step, with no scheduler lock held.
 * Without threads it runs the due steps of classes up to `lowest` itself. Returns false if `ready`
 * does not hold and no job of those classes is due or running, other than the caller's own.
 *
 * A step may wait too, and may then run other steps meanwhile. So that no two wait for each other,
 * it does not wait for a step that is itself waiting, unless that one is more urgent. */
bool sched_wait(struct sched *sched, enum job_class lowest, bool (*ready)(void *context),
                void *context);

/* Without threads: runs one step of the most urgent due job among the classes in `class_mask`
 * (bit n is class n). Returns false if there is none. */
bool sched_run_one(struct sched *sched, unsigned class_mask);

/* When the next job is due on io_now_ns()'s clock, or JOB_NEVER. */
uint64_t sched_next_due_ns(struct sched *sched);
