/* Waking a thread costs more than most requests do, so a mount has at most one leader, which serves
 * request after request by itself.
 *
 * The other workers are parked in one epoll set. A mount's device is in that set exactly while the
 * mount has no leader. A leader that is about to block vacates the lead, and afterwards takes it
 * back if nobody else has. So a parked worker wakes only for a request that would otherwise wait,
 * and an idle mount occupies no thread. */
#include "fs/fuse/mount/pool.h"

#include <assert.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "fs/fuse/util/memory_budget.h"

/* The right to read one mount's device, which the mount's leader has. */
struct lead {
    struct server *server;
    struct lead *next;
    bool is_taken;
    unsigned serving;      /* workers that work for the mount, its leader or not */
    atomic_bool dismissed; /* the pool is to stop serving the mount */
};

/* A worker, with what only the pool knows about it. */
struct member {
    struct worker worker;
    struct worker_pool *pool;
    struct lead *lead; /* of the mount that it works for, or last did */
    struct member *next;
    pthread_t thread;
};

struct worker_pool {
    struct lead live;            /* the first in a list; the rest are those of snapshots */
    struct daemon_budget budget; /* threads that wait on the kernel do not count */
    int epoll;
    int dismissal; /* an eventfd in the set, which once written wakes every thread */
    int posted;    /* an eventfd that is always readable, and is armed while a task waits */
    bool may_poll;
    void (*work)(struct worker *worker);

    struct lock lock;            /* guards what follows, and the leads */
    pthread_cond_t wait_may_end; /* for pool_stop() and pool_remove_snapshot() */
    struct member *members;
    STAILQ_HEAD(, pool_task) tasks;
    unsigned threads, waiting_on_kernel;
    atomic_uint parked, snapshots;
    bool stopping;
};

static _Thread_local struct member *self;

static void *run_member(void *context);

static void free_member(struct member *member)
{
    free(member->worker.inbox);
    free(member->worker.scratch);
    free(member);
}

static bool is_over(const struct lead *lead)
{
    return lead->dismissed || lead->server->is_disconnected;
}

/* Starts a worker, which counts as parked at once. */
static int spawn(struct worker_pool *pool)
{
    lock_assert_held(&pool->lock);
    struct member *member = calloc(1, sizeof *member);
    if (!member)
        return -ENOMEM;
    member->pool = pool;
    member->worker.may_poll = pool->may_poll;
    member->worker.scratch = pool->threads < pool->budget.huge_threads
                                 ? io_alloc_contiguous(REQUEST_MAX_BYTES)
                                 : io_alloc(REQUEST_MAX_BYTES);
    member->worker.inbox = io_alloc(INBOX_BYTES);

    int err = member->worker.inbox && member->worker.scratch ? 0 : -ENOMEM;
    if (!err)
        err = -pthread_create(&member->thread, NULL, run_member, member);
    if (err) {
        free_member(member);
        return err;
    }
    member->next = pool->members;
    pool->members = member;
    pool->threads++;
    pool->parked++;
    return 0;
}

/* The device is always writable, so watching for that calls a new leader at once. */
static int watch_device(struct worker_pool *pool, const struct lead *lead)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLONESHOT, .data.fd = lead->server->device};

    if (syncs_need_leader(&lead->server->syncs))
        event.events |= EPOLLOUT;
    return epoll_ctl(pool->epoll, EPOLL_CTL_ADD, event.data.fd, &event) ? -errno : 0;
}

static int vacate_lead(struct worker_pool *pool)
{
    lock_assert_held(&pool->lock);
    int err = is_over(self->lead) ? 0 : watch_device(pool, self->lead);
    if (!err)
        self->lead->is_taken = self->worker.is_leader = false;
    return err;
}

/* Starts a worker if none is parked and the memory budget allows. If it does not, a vacant lead
 * goes to the first worker that finishes its request. */
static void keep_one_parked(struct worker_pool *pool)
{
    lock_assert_held(&pool->lock);
    if (!pool->parked && !pool->stopping &&
        pool->threads - pool->waiting_on_kernel < pool->budget.threads)
        spawn(pool);
}

static int hand_over_lead(struct worker_pool *pool)
{
    keep_one_parked(pool);
    return vacate_lead(pool);
}

static void take_lead(struct worker_pool *pool)
{
    struct lead *lead = self->lead;

    lock_assert_held(&pool->lock);
    if (lead->is_taken || is_over(lead))
        return;
    /* The device must leave the set. With an empty mask of events it would still wake a parked
     * worker, because FUSE's wake-ups name no event for epoll to compare with the mask. */
    epoll_ctl(pool->epoll, EPOLL_CTL_DEL, lead->server->device, NULL);
    lead->is_taken = self->worker.is_leader = true;
    if (pool->snapshots)
        keep_one_parked(pool); /* for the other mounts */
}

bool pool_may_read(void)
{
    return self->worker.is_leader && !is_over(self->lead);
}

bool pool_is_ending(void)
{
    return is_over(self->lead);
}

bool pool_must_move_on(void)
{
    return self->pool->snapshots && !self->pool->parked;
}

void pool_on_block(void *unused)
{
    (void)unused;
    if (!self || !self->worker.is_leader)
        return;
    colocation_leave(&self->worker);
    lock_acquire(&self->pool->lock);
    hand_over_lead(self->pool);
    lock_release(&self->pool->lock);
}

void pool_resume(void)
{
    if (!self || self->worker.is_leader)
        return;
    lock_acquire(&self->pool->lock);
    take_lead(self->pool);
    lock_release(&self->pool->lock);
    colocation_follow(&self->worker);
}

int pool_begin_kernel_wait(void)
{
    struct worker_pool *pool = self->pool;

    colocation_leave(&self->worker);
    lock_acquire(&pool->lock);
    int err = pool->stopping ? -ENOTCONN : 0;
    if (!err && pool->threads == pool->waiting_on_kernel + 1)
        err = spawn(pool);
    if (!err && self->worker.is_leader)
        err = hand_over_lead(pool);
    if (!err)
        pool->waiting_on_kernel++;
    lock_release(&pool->lock);

    /* The other requests may need the I/O that this thread has begun. */
    if (!err)
        io_await_own(self->worker.server->daemon->io);
    return err;
}

void pool_end_kernel_wait(void)
{
    struct worker_pool *pool = self->pool;

    lock_acquire(&pool->lock);
    pool->waiting_on_kernel--;
    pthread_cond_broadcast(&pool->wait_may_end);
    lock_release(&pool->lock);
}

/* ---- Tasks ---- */

/* Wakes one parked worker, now or as soon as there is one. */
static void call_for_task(struct worker_pool *pool)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLONESHOT, .data.fd = pool->posted};

    keep_one_parked(pool);
    epoll_ctl(pool->epoll, EPOLL_CTL_MOD, pool->posted, &event);
}

void pool_post(struct server *server, struct pool_task *task)
{
    struct worker_pool *pool = server->daemon->pool;

    task->server = server;
    lock_acquire(&pool->lock);
    if (STAILQ_EMPTY(&pool->tasks))
        call_for_task(pool);
    STAILQ_INSERT_TAIL(&pool->tasks, task, link);
    lock_release(&pool->lock);
}

/* The worker must no longer count as parked. It leaves another parked, since the task may block
 * while a mount has no leader. */
static struct pool_task *take_task(struct worker_pool *pool)
{
    struct pool_task *task = STAILQ_FIRST(&pool->tasks);

    lock_assert_held(&pool->lock);
    STAILQ_REMOVE_HEAD(&pool->tasks, link);
    if (STAILQ_EMPTY(&pool->tasks))
        keep_one_parked(pool);
    else
        call_for_task(pool);
    return task;
}

/* ---- One thread ---- */

/* Runs the task, if there is one, and serves a mount for as long as this worker can have its lead.
 * It releases the pool's lock while it does either. */
static void work_for(struct worker_pool *pool, struct lead *lead, struct pool_task *task)
{
    lock_assert_held(&pool->lock);
    self->lead = lead;
    self->worker.server = lead->server;
    lead->serving++;
    if (task) {
        lock_release(&pool->lock);
        task->run(&self->worker, task);
        lock_acquire(&pool->lock);
    }
    take_lead(pool);
    while (self->worker.is_leader) {
        lock_release(&pool->lock);
        pool->work(&self->worker);
        colocation_leave(&self->worker);
        lock_acquire(&pool->lock);
        if (self->worker.is_leader)
            vacate_lead(pool);
        else if (!pool_must_move_on())
            take_lead(pool);
    }
    if (--lead->serving == 0 && lead->dismissed)
        pthread_cond_broadcast(&pool->wait_may_end);
}

/* Finds the link that points at the lead of the snapshot with this device. If there is no such
 * snapshot, the link points at NULL. */
static struct lead **snapshot_link(struct worker_pool *pool, int device)
{
    struct lead **link = &pool->live.next;

    lock_assert_held(&pool->lock);
    while (*link && (*link)->server->device != device)
        link = &(*link)->next;
    return link;
}

static struct lead *lead_of(struct worker_pool *pool, int device)
{
    return device == pool->live.server->device ? &pool->live : *snapshot_link(pool, device);
}

/* Parks, without the lock, and returns the descriptor that has become readable, or -1. The event
 * carries that and not a pointer, since a snapshot may be removed before this thread has the lock
 * again. */
static int park(struct worker_pool *pool)
{
    struct epoll_event event = {.data.fd = -1};

    lock_release(&pool->lock);
    epoll_wait(pool->epoll, &event, 1, -1);
    lock_acquire(&pool->lock);
    return event.data.fd;
}

static void *run_member(void *context)
{
    self = context;
    struct worker_pool *pool = self->pool;

    pthread_setname_np(pthread_self(), "shalefs-fuse");
    lock_acquire(&pool->lock);
    while (!pool->live.dismissed) {
        int fd = park(pool);

        pool->parked--;
        struct pool_task *task = fd == pool->posted ? take_task(pool) : NULL;
        struct lead *lead = lead_of(pool, task ? task->server->device : fd);
        if (lead)
            work_for(pool, lead, task);
        if (lead != &pool->live && !pool->parked)
            work_for(pool, &pool->live, NULL); /* so that the live mount has every other turn */
        pool->parked++;
    }
    lock_release(&pool->lock);
    return NULL;
}

/* ---- Starting and stopping ---- */

/* On one core, polling would only keep the client from sending. */
static bool has_core_to_spare(void)
{
    cpu_set_t cores;
    return sched_getaffinity(0, sizeof cores, &cores) != 0 || CPU_COUNT(&cores) > 1;
}

static int make_parking(struct worker_pool *pool)
{
    struct epoll_event event = {.events = EPOLLIN, .data.fd = -1};

    pool->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (pool->epoll < 0)
        return -errno;
    pool->dismissal = eventfd(0, EFD_CLOEXEC);
    if (pool->dismissal < 0 || epoll_ctl(pool->epoll, EPOLL_CTL_ADD, pool->dismissal, &event))
        return -errno;
    pool->posted = eventfd(1, EFD_CLOEXEC);
    event = (struct epoll_event){.events = EPOLLONESHOT, .data.fd = pool->posted};
    if (pool->posted < 0 || epoll_ctl(pool->epoll, EPOLL_CTL_ADD, pool->posted, &event))
        return -errno;
    return watch_device(pool, &pool->live);
}

static void free_pool(struct daemon *daemon)
{
    struct worker_pool *pool = daemon->pool;

    while (pool->live.next) {
        struct lead *lead = pool->live.next;
        pool->live.next = lead->next;
        free(lead);
    }
    if (pool->epoll >= 0)
        close(pool->epoll);
    if (pool->dismissal >= 0)
        close(pool->dismissal);
    if (pool->posted >= 0)
        close(pool->posted);
    free(pool);
    daemon->pool = NULL;
}

int pool_start(struct server *live, void (*work)(struct worker *worker))
{
    struct worker_pool *pool = malloc(sizeof *pool);
    if (!pool)
        return -ENOMEM;
    *pool = (struct worker_pool){
        .live.server = live,
        .work = work,
        .budget = daemon_budget_of(live->config->options.memory_bytes),
        .dismissal = -1,
        .posted = -1,
        .may_poll = has_core_to_spare(),
        .lock = LOCK_OF(LOCK_WORKER_POOL),
        .wait_may_end = PTHREAD_COND_INITIALIZER,
    };
    STAILQ_INIT(&pool->tasks);
    live->daemon->pool = pool;

    int err = make_parking(pool);
    if (!err) {
        lock_acquire(&pool->lock);
        err = spawn(pool);
        lock_release(&pool->lock);
    }
    if (err)
        free_pool(live->daemon);
    return err;
}

void pool_stop(struct daemon *daemon)
{
    struct worker_pool *pool = daemon->pool;

    lock_acquire(&pool->lock);
    pool->stopping = true;
    while (pool->waiting_on_kernel)
        lock_wait(&pool->lock, &pool->wait_may_end);
    for (struct lead *lead = &pool->live; lead; lead = lead->next)
        lead->dismissed = true;
    lock_release(&pool->lock);

    eventfd_write(pool->dismissal, 1);
    while (pool->members) {
        struct member *member = pool->members;
        pool->members = member->next;
        pthread_join(member->thread, NULL);
        free_member(member);
    }
    free_pool(daemon);
}

/* ---- Mounted snapshots ---- */

int pool_add_snapshot(struct server *snapshot)
{
    struct worker_pool *pool = snapshot->daemon->pool;
    struct lead *lead = calloc(1, sizeof *lead);
    if (!lead)
        return -ENOMEM;
    lead->server = snapshot;

    lock_acquire(&pool->lock);
    int err = pool->stopping ? -ENOTCONN : watch_device(pool, lead);
    if (!err) {
        lead->next = pool->live.next;
        pool->live.next = lead;
        pool->snapshots++;
        keep_one_parked(pool);
    }
    lock_release(&pool->lock);
    if (err)
        free(lead);
    return err;
}

void pool_remove_snapshot(struct server *snapshot)
{
    struct worker_pool *pool = snapshot->daemon->pool;
    if (!pool)
        return;

    lock_acquire(&pool->lock);
    struct lead **link = snapshot_link(pool, snapshot->device);
    struct lead *lead = *link;
    assert(lead);
    *link = lead->next;
    pool->snapshots--;
    lead->dismissed = true;
    epoll_ctl(pool->epoll, EPOLL_CTL_DEL, snapshot->device, NULL);
    while (lead->serving)
        lock_wait(&pool->lock, &pool->wait_may_end);
    lock_release(&pool->lock);
    free(lead);
}
