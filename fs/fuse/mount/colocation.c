/* The minder watches for as long as any thread is colocated: a worker names itself in `thread`
 * before it lowers its priority, and clears that only after it has raised it again. */
#include "fs/fuse/mount/colocation.h"

#include <dirent.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "fs/fuse/mount/pool.h"
#include "fs/fuse/util/proc.h"

enum {
    NO_CORE = -1,
    CREDIT_TO_START = 16,
    CREDIT_MAX = 64,
    CREDIT_FOR_OVERLAP = 16, /* that a request loses if two cores would serve it better */

    TICK_US = 1000,
    TICKS_PER_SCOUTING = 4,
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

/* ---- Calls ---- */

static void call(struct colocation_helper *helper)
{
    if (helper->takes_call && atomic_exchange(&helper->takes_call, false))
        sem_post(&helper->call);
}

/* Returns false if the daemon is ending. */
static bool await_call(const struct colocation *colocation, struct colocation_helper *helper)
{
    helper->takes_call = true;
    while (!colocation->is_ending && sem_wait(&helper->call) != 0)
        continue;
    return !colocation->is_ending;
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
    if (credit >= CREDIT_TO_START)
        call(&colocation->minder);
    colocation_follow(worker);
    if (worker->is_colocated)
        colocation->served++;
}

static bool lower_priority(struct colocation *colocation)
{
    int nobody = 0;

    if (!atomic_compare_exchange_strong(&colocation->thread, &nobody, gettid()))
        return false;
    /* The minder may have stopped just before it could see the name. */
    if (colocation->is_allowed && set_policy(0, SCHED_IDLE) == 0)
        return true;
    colocation->thread = 0;
    return false;
}

void colocation_follow(struct worker *worker)
{
    struct colocation *colocation = &worker->server->daemon->colocation;
    int least_credit = worker->is_colocated ? 1 : CREDIT_TO_START, core = colocation->core;

    if (!colocation->is_allowed || core < 0 || colocation->credit < least_credit ||
        !worker->is_leader || worker->server->is_snapshot) {
        colocation_leave(worker);
    } else if (worker->is_colocated ? worker->core != core : lower_priority(colocation)) {
        worker->is_colocated = true;
        worker->core = core;
        pin(core);
    }
}

void colocation_leave(struct worker *worker)
{
    if (!worker->is_colocated)
        return;
    restore(0);
    worker->is_colocated = false;
    worker->server->daemon->colocation.thread = 0;
}

/* ---- The scout ---- */

static void *run_scout(void *context)
{
    struct colocation *colocation = context;

    while (await_call(colocation, &colocation->scout)) {
        int core = proc_core_of(colocation->client);
        cpu_set_t cores;
        bool is_usable = core >= 0 && get_usual_cores(&cores) && CPU_COUNT(&cores) > 1 &&
                         CPU_ISSET((size_t)core, &cores);
        colocation->core = is_usable ? core : NO_CORE;
    }
    return NULL;
}

/* ---- The minder ---- */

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

    colocation->core = NO_CORE;
    colocation->is_allowed = true;
    for (unsigned ticks = 0; requests != colocation->requests && colocation->credit > 0; ticks++) {
        requests = colocation->requests;
        if (ticks % TICKS_PER_SCOUTING == 0)
            call(&colocation->scout);
        if (ticks % TICKS_PER_SWEEP == TICKS_PER_SWEEP - 1)
            sweep(threads, colocation->thread);
        usleep(TICK_US);
    }
    colocation->is_allowed = false;
    for (; colocation->thread; usleep(TICK_US))
        sweep(threads, 0);
    sweep(threads, 0);
    return colocation->served - served_before;
}

/* Leaving SCHED_IDLE takes the right to lower one's nice value, which this tries. Whoever gave the
 * daemon another policy or a higher priority has reasons of their own. */
static bool may_colocate(void)
{
    int niceness = getpriority(PRIO_PROCESS, 0);

    return sched_getscheduler(getpid()) == SCHED_OTHER && niceness >= 0 &&
           setpriority(PRIO_PROCESS, 0, niceness - 1) == 0 &&
           setpriority(PRIO_PROCESS, 0, niceness) == 0;
}

/* Only the daemon's end cuts it short, since the minder takes no call meanwhile. */
static void pause_minder(struct colocation *colocation, unsigned pause_us)
{
    struct timespec until;

    clock_gettime(CLOCK_MONOTONIC, &until);
    uint64_t ns = (uint64_t)until.tv_nsec + (uint64_t)pause_us * 1000;
    until = (struct timespec){until.tv_sec + (time_t)(ns / SECOND_NS), (long)(ns % SECOND_NS)};
    (void)sem_clockwait(&colocation->minder.call, CLOCK_MONOTONIC, &until);
}

/* On a busy machine each try starves the leader for a tick, so tries that do not pay grow rare. */
static void *run_minder(void *context)
{
    struct colocation *colocation = context;
    DIR *threads = opendir("/proc/self/task");
    unsigned pause_us = 0;

    if (!threads)
        return NULL;
    while (await_call(colocation, &colocation->minder)) {
        bool has_paid = may_colocate() && mind(colocation, threads) >= REQUESTS_TO_PAY;
        pause_us = has_paid ? pause_us / 4 : 2 * pause_us + TICK_US;
        pause_us = (unsigned)min_u64(pause_us, PAUSE_MAX_US);
        pause_minder(colocation, pause_us);
    }
    closedir(threads);
    return NULL;
}

/* ---- Starting and stopping ---- */

static void start_helper(struct colocation *colocation, struct colocation_helper *helper,
                         void *(*run)(void *colocation), const char *name)
{
    sem_init(&helper->call, 0, 0);
    helper->is_started = pthread_create(&helper->thread, NULL, run, colocation) == 0;
    if (helper->is_started)
        pthread_setname_np(helper->thread, name);
    else
        sem_destroy(&helper->call);
}

static void stop_helper(struct colocation_helper *helper)
{
    if (!helper->is_started)
        return;
    sem_post(&helper->call);
    pthread_join(helper->thread, NULL);
    sem_destroy(&helper->call);
}

void colocation_start(struct colocation *colocation)
{
    if (!proc_is_own())
        return;
    start_helper(colocation, &colocation->scout, run_scout, "shalefs-scout");
    start_helper(colocation, &colocation->minder, run_minder, "shalefs-minder");
}

void colocation_stop(struct colocation *colocation)
{
    colocation->is_ending = true;
    stop_helper(&colocation->minder); /* first, since it calls the scout */
    stop_helper(&colocation->scout);
}
