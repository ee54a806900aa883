/* The minder watches for as long as any thread is colocated: a worker names itself in `thread`
 * before it lowers its priority, and clears that only after it has raised it again. */
#include "fs/fuse/mount/colocation.h"

#include <dirent.h>
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/fuse/mount/pool.h"
#include "fs/fuse/util/proc.h"

enum {
    NO_CORE = -1,
    CREDIT_TO_START = 16,
    CREDIT_MAX = 64,
    CREDIT_FOR_OVERLAP = 16, /* that a request loses if two cores would serve it better */

    TICK_US = 1000,
    TICKS_PER_SWEEP = 16,
    REQUESTS_TO_PAY = 100, /* which gain as much as a starved tick loses */
    PAUSE_MAX_US = 1000000,
};

/* ---- Priorities and cores ---- */

static int set_policy(pid_t thread, int policy)
{
    return sched_setscheduler(thread, policy, &(struct sched_param){0});
}

/* The main thread is never colocated, so it has the cores that the daemon may use. */
static bool get_usual_cores(cpu_set_t *cores_out)
{
    return sched_getaffinity(getpid(), sizeof *cores_out, cores_out) == 0;
}

static void restore(pid_t thread)
{
    cpu_set_t cores;

    if (get_usual_cores(&cores))
        (void)sched_setaffinity(thread, sizeof cores, &cores);
    (void)set_policy(thread, SCHED_OTHER);
}

static void pin(int core)
{
    cpu_set_t cores;

    CPU_ZERO(&cores);
    CPU_SET((size_t)core, &cores);
    (void)sched_setaffinity(0, sizeof cores, &cores);
}

/* ---- The leader ---- */

static int credit_for(const struct colocation *colocation, const struct fuse_in_header *header)
{
    /* A READ and a WRITE have their size in the same place. */
    const struct fuse_read_in *transfer = (const void *)(header + 1);

    if (protocol_is_transfer(header) && transfer->size >= LONG_WORK_BYTES)
        return -CREDIT_FOR_OVERLAP;
    if (!header->pid) /* the kernel's own request, for which a client may not be waiting */
        return protocol_is_transfer(header) ? -1 : 0;
    return (pid_t)header->pid == colocation->client ? 1 : -CREDIT_FOR_OVERLAP;
}

void colocation_note_request(struct worker *worker, const struct fuse_in_header *header)
{
    struct colocation *colocation = &worker->server->daemon->colocation;

    if (worker->server->is_snapshot)
        return;
    int credit = colocation->credit + credit_for(colocation, header);
    colocation->credit = credit < 0 ? 0 : credit > CREDIT_MAX ? CREDIT_MAX : credit;
    if (header->pid)
        colocation->client = (pid_t)header->pid;
    colocation->requests++;
    if (credit >= CREDIT_TO_START && colocation->takes_call &&
        atomic_exchange(&colocation->takes_call, false))
        sem_post(&colocation->call);
    colocation_follow(worker);
    if (worker->is_colocated)
        colocation->served++;
}

void colocation_follow(struct worker *worker)
{
    struct colocation *colocation = &worker->server->daemon->colocation;
    int least_credit = worker->is_colocated ? 1 : CREDIT_TO_START, nobody = 0;
    int core = colocation->core;

    if (core < 0 || colocation->credit < least_credit || !worker->is_leader ||
        worker->server->is_snapshot) {
        colocation_leave(worker);
        return;
    }
    if (!worker->is_colocated) {
        if (!atomic_compare_exchange_strong(&colocation->thread, &nobody, gettid()))
            return;
        if (colocation->core < 0) { /* the minder may have missed the name */
            colocation->thread = 0;
            return;
        }
        worker->is_colocated = true;
        worker->core = NO_CORE;
        (void)set_policy(0, SCHED_IDLE);
    }
    if (worker->core != core)
        pin(core);
    worker->core = core;
}

void colocation_leave(struct worker *worker)
{
    if (!worker->is_colocated)
        return;
    restore(0);
    worker->is_colocated = false;
    worker->server->daemon->colocation.thread = 0;
}

/* ---- The minder ---- */

/* Returns the core on which a thread last ran, if the daemon may use it, and otherwise NO_CORE. */
static int core_of(pid_t thread)
{
    int core = proc_core_of(thread);
    cpu_set_t cores;

    return core >= 0 && get_usual_cores(&cores) && CPU_ISSET((size_t)core, &cores) ? core : NO_CORE;
}

/* Restores every thread that runs as SCHED_IDLE, but for `spared`. io_uring starts threads of its
 * own, which inherit that from a colocated leader. */
static void sweep(DIR *threads, pid_t spared)
{
    rewinddir(threads);
    for (const struct dirent *entry; (entry = readdir(threads));) {
        pid_t thread = (pid_t)strtol(entry->d_name, NULL, 10);
        if (thread && thread != spared && sched_getscheduler(thread) == SCHED_IDLE)
            restore(thread);
    }
}

/* Lets the leader follow its client until a tick passes without a request. That also happens when
 * the client is done or is computing, and ending then costs little. Returns the requests served. */
static uint64_t mind(struct colocation *colocation, DIR *threads)
{
    uint64_t served_before = colocation->served;
    unsigned requests = colocation->requests - 1;

    for (unsigned ticks = 1; requests != colocation->requests && colocation->credit > 0; ticks++) {
        requests = colocation->requests;
        colocation->core = core_of(colocation->client);
        if (ticks % TICKS_PER_SWEEP == 0)
            sweep(threads, colocation->thread);
        usleep(TICK_US);
    }
    colocation->core = NO_CORE;
    for (; colocation->thread; usleep(TICK_US))
        sweep(threads, 0);
    sweep(threads, 0);
    return colocation->served - served_before;
}

/* Returns false if the daemon is ending. */
static bool await_call(struct colocation *colocation, unsigned pause_us)
{
    struct timespec until;

    clock_gettime(CLOCK_MONOTONIC, &until);
    uint64_t ns = (uint64_t)until.tv_nsec + (uint64_t)pause_us * 1000;
    until = (struct timespec){until.tv_sec + (time_t)(ns / SECOND_NS), (long)(ns % SECOND_NS)};
    (void)sem_clockwait(&colocation->call, CLOCK_MONOTONIC, &until);
    colocation->takes_call = true;
    while (!colocation->is_ending && sem_wait(&colocation->call) != 0)
        continue;
    return !colocation->is_ending;
}

/* Whoever gave the daemon another policy has reasons of their own. */
static bool has_usual_policy(void)
{
    return sched_getscheduler(getpid()) == SCHED_OTHER;
}

/* Tries on the calling thread, which is left as SCHED_IDLE if the answer is no. */
static bool may_raise_priority(void)
{
    return has_usual_policy() && set_policy(0, SCHED_IDLE) == 0 && set_policy(0, SCHED_OTHER) == 0;
}

/* On a busy machine each try starves the leader for a tick, so tries that do not pay grow rare. */
static void *run_minder(void *context)
{
    struct colocation *colocation = context;

    pthread_setname_np(pthread_self(), "shalefs-minder");
    DIR *threads = proc_is_own() && may_raise_priority() ? opendir("/proc/self/task") : NULL;
    if (!threads)
        return NULL;
    for (unsigned pause_us = 0; await_call(colocation, pause_us);) {
        bool has_paid = has_usual_policy() && mind(colocation, threads) >= REQUESTS_TO_PAY;
        pause_us =
            has_paid ? pause_us / 4 : (unsigned)min_u64(2 * pause_us + TICK_US, PAUSE_MAX_US);
    }
    closedir(threads);
    return NULL;
}

void colocation_start(struct colocation *colocation)
{
    colocation->core = NO_CORE;
    sem_init(&colocation->call, 0, 0);
    colocation->has_minder = pthread_create(&colocation->minder, NULL, run_minder, colocation) == 0;
}

void colocation_stop(struct colocation *colocation)
{
    colocation->is_ending = true;
    sem_post(&colocation->call);
    if (colocation->has_minder)
        pthread_join(colocation->minder, NULL);
    sem_destroy(&colocation->call);
}
