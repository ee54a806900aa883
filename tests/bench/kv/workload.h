/* The workloads. Each runs on a store that earlier ones have left at rest. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "tests/bench/kv/engine.h"
#include "tests/bench/kv/records.h"

struct settings {
    uint64_t memory_bytes, data_bytes, value_bytes;
    uint64_t clients;
    uint64_t run_ms;        /* of a YCSB workload */
    uint64_t written_bytes; /* by a workload of updates */
    uint64_t burst_s, peak_rate, valley_rate, phase_s, poll_ns;
};

struct bench {
    struct settings settings;
    const struct engine *engine;
    void *store;
    _Atomic uint64_t records; /* all below this number have been written */
    atomic_bool has_unsynced;
    pthread_mutex_t insert_lock;
    uint64_t seed;
};

/* One thread's way to the store. */
struct worker {
    struct bench *bench;
    struct client *client;
    struct rng rng;
    uint8_t *value;
    uint64_t operations, written_bytes;
};

struct worker worker_new(struct bench *bench);
void worker_free(struct worker *worker);
void worker_put(struct worker *worker, uint64_t number);

struct work_done {
    uint64_t operations, written_bytes;
};

/* Prints a line of "workload figure value". */
void print_figure(const char *workload, const char *figure, double value);

/* Does what the workload needs before it, and must not be timed. */
void workload_prepare(struct bench *bench, const char *name);

/* Ends the program if there is no workload of that name. */
struct work_done workload_run(struct bench *bench, const char *name);

/* ---- burst.c ---- */

/* Also prints latencies, and for each second a line of "second N p99 max" in microseconds. */
struct work_done burst_run(struct bench *bench);
