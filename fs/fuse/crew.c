/* The threads that serve requests. Waking a thread costs more than most requests do, so at most one
 * is on duty: it reads the device, serves each request itself, and polls a moment for the next.
 *
 * The others are parked in one epoll set, which holds the device exactly while the duty is vacant.
 * A thread that is about to block vacates the duty, and takes it back if nobody else has. So a
 * parked thread wakes only for a request that would otherwise wait. */
#include <sched.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "fs/fuse/budget.h"
#include "fs/fuse/server.h"

enum {
    POLL_NS = 150000, /* a client that slept through a read takes this long to wake */
    FETCH_POLL_NS = 300000,
    LOOKS_PER_YIELD = 8, /* at fetches, whose clients sleep and so need the core less */
    MISSES_MAX = 9,
    HEADERS_BYTES = sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in),
    INBOX_BYTES = REQUEST_MAX_BYTES + 2 * FS_BLOCK,
};

struct member {
    struct worker worker;
    struct member *next;
    pthread_t thread;
    uint8_t *inbox;
    bool on_duty;
};

struct crew {
    struct server *server;
    struct daemon_budget budget; /* threads that wait on the kernel do not count */
    int epoll;
    int dismissal; /* an eventfd in the set, which once written wakes every thread */
    atomic_bool disconnected, dismissed;

    bool may_poll;
    unsigned misses, polls_to_skip; /* belong to the thread on duty */

    pthread_mutex_t lock;
    pthread_cond_t kernel_wait_ended;
    struct member *members;
    unsigned threads, parked, waiting_on_kernel;
    bool duty_taken, stopping;
};

static _Thread_local struct member *self;

static void *run_member(void *context);

struct worker *crew_self(void)
{
    return &self->worker;
}

static void free_member(struct member *member)
{
    free(member->inbox);
    free(member->worker.scratch);
    free(member);
}

/* The functions from here to take_duty() need the lock. A new thread counts as parked. */
static int spawn(struct crew *crew)
{
    struct member *member = calloc(1, sizeof *member);
    if (!member)
        return -ENOMEM;
    member->worker = (struct worker){.server = crew->server};
    member->worker.scratch = crew->threads < crew->budget.huge_threads
                                 ? io_alloc_contiguous(REQUEST_MAX_BYTES)
                                 : io_alloc(REQUEST_MAX_BYTES);
    member->inbox = io_alloc(INBOX_BYTES);

    int err = member->inbox && member->worker.scratch ? 0 : -ENOMEM;
    if (!err)
        err = -pthread_create(&member->thread, NULL, run_member, member);
    if (err) {
        free_member(member);
        return err;
    }
    member->next = crew->members;
    crew->members = member;
    crew->threads++;
    crew->parked++;
    return 0;
}

static int watch_device(struct crew *crew)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLONESHOT};
    return epoll_ctl(crew->epoll, EPOLL_CTL_ADD, crew->server->device, &event) ? -errno : 0;
}

static int vacate_duty(struct crew *crew)
{
    int err = watch_device(crew);
    if (!err)
        crew->duty_taken = self->on_duty = false;
    return err;
}

/* Without a parked thread, the duty falls to the first that finishes its request. */
static int hand_over_duty(struct crew *crew)
{
    if (!crew->parked && !crew->stopping &&
        crew->threads - crew->waiting_on_kernel < crew->budget.threads)
        spawn(crew);
    return vacate_duty(crew);
}

static void take_duty(struct crew *crew)
{
    if (crew->duty_taken)
        return;
    /* Merely masking the device would not do: its wake-ups carry no events to match. */
    epoll_ctl(crew->epoll, EPOLL_CTL_DEL, crew->server->device, NULL);
    crew->duty_taken = self->on_duty = true;
}

void crew_on_block(void *context)
{
    (void)context;
    if (!self || !self->on_duty)
        return;
    struct crew *crew = self->worker.server->crew;
    pthread_mutex_lock(&crew->lock);
    hand_over_duty(crew);
    pthread_mutex_unlock(&crew->lock);
}

void crew_resume(void)
{
    if (!self || self->on_duty)
        return;
    struct crew *crew = self->worker.server->crew;
    pthread_mutex_lock(&crew->lock);
    take_duty(crew);
    pthread_mutex_unlock(&crew->lock);
}

int crew_begin_kernel_wait(void)
{
    struct crew *crew = self->worker.server->crew;

    pthread_mutex_lock(&crew->lock);
    int err = crew->stopping ? -ENOTCONN : 0;
    if (!err && crew->threads == crew->waiting_on_kernel + 1)
        err = spawn(crew);
    if (!err && self->on_duty)
        err = hand_over_duty(crew);
    if (!err)
        crew->waiting_on_kernel++;
    pthread_mutex_unlock(&crew->lock);
    if (!err)
        io_await_own(crew->server->io); /* those other requests may need what this thread started */
    return err;
}

void crew_end_kernel_wait(void)
{
    struct crew *crew = self->worker.server->crew;

    pthread_mutex_lock(&crew->lock);
    crew->waiting_on_kernel--;
    pthread_cond_signal(&crew->kernel_wait_ended);
    pthread_mutex_unlock(&crew->lock);
}

/* ---- One thread ---- */

static bool is_over(struct crew *crew)
{
    return crew->dismissed || crew->disconnected;
}

/* Returns the length of a request that is waiting, or 0. */
static size_t read_request(struct crew *crew, void *request, size_t room)
{
    if (is_over(crew))
        return 0;
    ssize_t len = read(crew->server->device, request, room);
    if (len > 0)
        return (size_t)len;
    if (len == 0 || (errno != EAGAIN && errno != EINTR && errno != ENOENT)) {
        crew->disconnected = true;
        eventfd_write(crew->server->alarm, 1);
    }
    return 0;
}

/* Polling in vain may be keeping the client itself off the core, so each miss in a row doubles the
 * number of polls to leave out. */
static void note_poll(struct crew *crew, bool paid_off)
{
    crew->misses = paid_off ? 0 : (unsigned)min_u64(crew->misses + 1, MISSES_MAX);
    crew->polls_to_skip = crew->misses ? (1U << (crew->misses - 1)) - 1 : 0;
}

/* Answers fetches as they end, until a request comes, none is left, or none has ended lately. */
static size_t receive_beside_fetches(struct crew *crew, void *request, size_t room)
{
    struct io *io = crew->server->io;
    uint64_t give_up_ns = io_now_ns(io) + FETCH_POLL_NS;
    size_t len = 0;

    for (unsigned looks = 1; !len && self->worker.fetches.in_flight; looks++) {
        if (fetches_finish_done(&self->worker))
            give_up_ns = io_now_ns(io) + FETCH_POLL_NS;
        else if (io_now_ns(io) >= give_up_ns)
            break;
        else if (looks % LOOKS_PER_YIELD == 0)
            sched_yield();
        len = self->on_duty ? read_request(crew, request, room) : 0;
    }
    return len;
}

/* Returns the request's length, or 0 if none came in time. */
static size_t receive(struct crew *crew, void *request, size_t room)
{
    struct io *io = crew->server->io;

    size_t len = read_request(crew, request, room);
    if (len || !crew->may_poll)
        return len;
    len = receive_beside_fetches(crew, request, room);
    if (len || self->worker.fetches.in_flight || !self->on_duty)
        return len;
    if (crew->polls_to_skip) {
        crew->polls_to_skip--;
        return 0;
    }

    /* A request that is found late came while this thread was off the core, and does not count. */
    uint64_t give_up_ns = io_now_ns(io) + POLL_NS;
    bool in_time = true;
    while (!len && in_time) {
        sched_yield(); /* the client may have been woken on this very core */
        in_time = io_now_ns(io) < give_up_ns;
        len = read_request(crew, request, room);
    }
    note_poll(crew, in_time);
    return len;
}

static void serve_while_on_duty(struct crew *crew)
{
    /* Placed so that the bytes of a WRITE start on a block. */
    enum { SKIPPED_BYTES = FS_BLOCK - HEADERS_BYTES };
    uint8_t *request = self->inbox + SKIPPED_BYTES;

    for (;;) {
        size_t len = self->on_duty ? receive(crew, request, INBOX_BYTES - SKIPPED_BYTES) : 0;
        if (len)
            request_serve(&self->worker, request, len);
        else if (!fetches_finish_all(&self->worker))
            return;
    }
}

/* Called and returns with the lock held. */
static void park(struct crew *crew)
{
    struct epoll_event event;

    crew->parked++;
    pthread_mutex_unlock(&crew->lock);
    epoll_wait(crew->epoll, &event, 1, -1);
    pthread_mutex_lock(&crew->lock);
    crew->parked--;
}

static void *run_member(void *context)
{
    self = context;
    struct crew *crew = self->worker.server->crew;

    pthread_setname_np(pthread_self(), "shalefs-fuse");
    pthread_mutex_lock(&crew->lock);
    crew->parked--;
    while (!is_over(crew)) {
        take_duty(crew);
        if (!self->on_duty) {
            park(crew);
            continue;
        }
        pthread_mutex_unlock(&crew->lock);
        serve_while_on_duty(crew);
        pthread_mutex_lock(&crew->lock);
        if (self->on_duty && vacate_duty(crew) == 0)
            park(crew);
    }
    pthread_mutex_unlock(&crew->lock);
    return NULL;
}

/* ---- The whole ---- */

/* On one core, polling would only keep the client from sending. */
static bool has_core_to_spare(void)
{
    cpu_set_t cores;
    return sched_getaffinity(0, sizeof cores, &cores) != 0 || CPU_COUNT(&cores) > 1;
}

static int make_parking(struct crew *crew)
{
    struct epoll_event event = {.events = EPOLLIN};

    crew->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (crew->epoll < 0)
        return -errno;
    crew->dismissal = eventfd(0, EFD_CLOEXEC);
    if (crew->dismissal < 0 || epoll_ctl(crew->epoll, EPOLL_CTL_ADD, crew->dismissal, &event))
        return -errno;
    return watch_device(crew);
}

static void free_crew(struct server *server)
{
    struct crew *crew = server->crew;

    if (crew->epoll >= 0)
        close(crew->epoll);
    if (crew->dismissal >= 0)
        close(crew->dismissal);
    free(crew);
    server->crew = NULL;
}

int crew_start(struct server *server)
{
    struct crew *crew = malloc(sizeof *crew);
    if (!crew)
        return -ENOMEM;
    *crew = (struct crew){
        .server = server,
        .budget = daemon_budget_of(server->config->options.memory_bytes),
        .dismissal = -1,
        .may_poll = has_core_to_spare(),
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .kernel_wait_ended = PTHREAD_COND_INITIALIZER,
    };
    server->crew = crew;

    int err = make_parking(crew);
    if (!err) {
        pthread_mutex_lock(&crew->lock);
        err = spawn(crew);
        pthread_mutex_unlock(&crew->lock);
    }
    if (err)
        free_crew(server);
    return err;
}

bool crew_is_disconnected(struct crew *crew)
{
    return crew->disconnected;
}

void crew_stop(struct server *server)
{
    struct crew *crew = server->crew;

    pthread_mutex_lock(&crew->lock);
    crew->stopping = true;
    while (crew->waiting_on_kernel)
        pthread_cond_wait(&crew->kernel_wait_ended, &crew->lock);
    crew->dismissed = true;
    pthread_mutex_unlock(&crew->lock);

    eventfd_write(crew->dismissal, 1);
    while (crew->members) {
        struct member *member = crew->members;
        crew->members = member->next;
        pthread_join(member->thread, NULL);
        free_member(member);
    }
    free_crew(server);
}
