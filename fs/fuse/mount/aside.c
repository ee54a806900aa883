/* One thread polls the wants of the waiting requests, and posts each that is ready to the worker
 * pool. A request counts as set aside until it has been answered, however often it is tried. */
#include "fs/fuse/mount/aside.h"

#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "fs/engine.h"
#include "fs/fuse/mount/pool.h"
#include "fs/fuse/util/memory_budget.h"
#include "fs/want.h"

#define LOOK_AT_CALLER_NS (250 * MILLISECOND_NS)

struct aside_request {
    struct pool_task task;
    TAILQ_ENTRY(aside_request) link;
    struct server *server;
    struct attempt attempt;
    struct write_back write_back;
    uint64_t next_look_ns;
    struct fuse_in_header copy[]; /* the whole request */
};

void aside_init(struct aside *aside, struct fs *live)
{
    *aside = (struct aside){
        .fs = live, .lock = LOCK_OF(LOCK_ASIDE), .left = PTHREAD_COND_INITIALIZER, .alarm = -1};
    TAILQ_INIT(&aside->waiting);
}

void aside_wake(struct daemon *daemon)
{
    if (daemon->aside.requests)
        eventfd_write(daemon->aside.alarm, 1);
}

/* ---- When to give up ---- */

/* Once the daemon has read a request, not even SIGKILL ends its caller's wait. The kernel would
 * send an INTERRUPT, but for any signal, and programs expect no EINTR from a file. So the daemon
 * looks for the SIGKILL that every fatal signal leaves pending. */
static bool is_caller_dying(const struct fuse_in_header *header)
{
    static const char LABEL[] = "SigPnd:";
    char text[128];
    uint64_t pending = 0;

    snprintf(text, sizeof text, "/proc/%u/status", header->pid);
    FILE *status = header->pid && !protocol_write_back_bytes(header) ? fopen(text, "re") : NULL;
    if (!status)
        return false;
    while (fgets(text, sizeof text, status))
        if (strncmp(text, LABEL, sizeof LABEL - 1) == 0)
            pending = strtoull(text + sizeof LABEL - 1, NULL, 16);
    fclose(status);
    return pending >> (SIGKILL - 1) & 1;
}

static bool is_ending(const struct server *server)
{
    lock_assert_held(&server->daemon->aside.lock);
    return server->daemon->aside.is_ending || server->aside.is_ending || server->is_disconnected;
}

/* Whether the request should be tried again now. */
static bool is_due(struct server *server, struct attempt *attempt, uint64_t *next_look_ns)
{
    uint64_t now_ns = io_now_ns(server->daemon->io);
    bool looks = now_ns >= max_u64(*next_look_ns, attempt->began_ns + LOOK_AT_CALLER_NS);

    if (looks)
        *next_look_ns = now_ns + LOOK_AT_CALLER_NS;
    if (is_ending(server) || (looks && is_caller_dying(attempt->header)))
        fs_want_give_up(attempt->want);
    return fs_want_poll(attempt->want);
}

/* The kernel sends only so many read-aheads and write-backs before it has replies, so those that
 * wait must leave places for the ones that are local. It forgives a failed read-ahead, and asks
 * again for each page that is really needed, outside that limit. Only a read-ahead asks the cache's
 * way for more than a page. */
static bool is_read_ahead_too_many(const struct server *server, const struct fuse_in_header *header)
{
    const struct fuse_read_in *in = (const void *)(header + 1);

    return header->opcode == FUSE_READ && !pages_is_direct(in->lock_owner) &&
           in->size > (unsigned)getpagesize() &&
           server->aside.transfers + BACKGROUND_REQUESTS / 2 >= server->terms.background_requests;
}

/* ---- Waiting in the list ---- */

static void *keep_list(void *context)
{
    struct aside *aside = context;
    struct pollfd alarm = {.fd = aside->alarm, .events = POLLIN};
    eventfd_t count;

    pthread_setname_np(pthread_self(), "shalefs-aside");
    lock_acquire(&aside->lock);
    while (!aside->is_ending || aside->requests) {
        for (struct aside_request *request = TAILQ_FIRST(&aside->waiting), *next; request;
             request = next) {
            next = TAILQ_NEXT(request, link);
            if (!is_due(request->server, &request->attempt, &request->next_look_ns))
                continue;
            TAILQ_REMOVE(&aside->waiting, request, link);
            pool_post(request->server, &request->task);
        }
        int wait_ms = aside->requests ? FS_WANT_POLL_MS : -1;
        lock_release(&aside->lock);
        poll(&alarm, 1, wait_ms);
        eventfd_read(alarm.fd, &count);
        lock_acquire(&aside->lock);
    }
    lock_release(&aside->lock);
    return NULL;
}

static bool has_thread(struct aside *aside)
{
    lock_assert_held(&aside->lock);
    if (aside->alarm >= 0)
        return true;
    aside->alarm = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (aside->alarm >= 0 && pthread_create(&aside->thread, NULL, keep_list, aside) != 0)
        close(atomic_exchange(&aside->alarm, -1));
    return aside->alarm >= 0;
}

static void count(struct aside_request *request, int sign)
{
    struct server *server = request->server;
    struct aside *aside = &server->daemon->aside;

    lock_assert_held(&aside->lock);
    aside->requests += (uint64_t)sign;
    aside->bytes += (uint64_t)(sign * (int64_t)request->copy->len);
    (sign > 0 ? fs_borrow_memory : fs_return_memory)(server->daemon->aside.fs, request->copy->len);
    server->aside.requests += (unsigned)sign;
    server->aside.transfers += protocol_is_transfer(request->copy) ? (unsigned)sign : 0;
}

static void enlist(struct worker *worker, struct aside_request *request)
{
    struct daemon *daemon = request->server->daemon;

    lock_assert_held(&daemon->aside.lock);
    arrivals_hand_over(request->server, request->copy, &worker->write_back, &request->write_back);
    TAILQ_INSERT_TAIL(&daemon->aside.waiting, request, link);
    aside_wake(daemon);
}

static void try_again(struct worker *worker, struct pool_task *task)
{
    struct aside_request *request = CONTAINER_OF(task, struct aside_request, task);
    struct aside *aside = &request->server->daemon->aside;

    arrivals_hand_over(request->server, request->copy, &request->write_back, &worker->write_back);
    bool is_answered = request->attempt.serve(worker, &request->attempt);
    if (is_answered)
        fs_want_free(request->attempt.want);
    lock_acquire(&aside->lock);
    if (is_answered) {
        count(request, -1);
        free(request);
        pthread_cond_broadcast(&aside->left);
    } else {
        enlist(worker, request);
    }
    lock_release(&aside->lock);
}

/* A small request is always admitted, since the kernel or its callers bound how many there are. */
static bool set_aside(struct worker *worker, const struct attempt *attempt)
{
    struct server *server = worker->server;
    struct aside *aside = &server->daemon->aside;
    uint64_t most_bytes = daemon_budget_of(server->config->options.memory_bytes).aside_bytes;
    size_t len = attempt->header->len;

    lock_assert_held(&aside->lock);
    if (is_ending(server) || (len > 2 * FS_BLOCK && aside->bytes + len > most_bytes) ||
        !has_thread(aside))
        return false;
    struct aside_request *request = malloc(sizeof *request + len);
    if (!request)
        return false;
    *request = (struct aside_request){.task.run = try_again, .server = server, .attempt = *attempt};
    request->attempt.header = memcpy(request->copy, attempt->header, len);
    count(request, 1);
    enlist(worker, request);
    return true;
}

/* ---- Waiting in the worker ---- */

void aside_add(struct worker *worker, struct attempt *attempt)
{
    enum { PAUSE_US = 20000 };
    struct server *server = worker->server;
    struct aside *aside = &server->daemon->aside;
    uint64_t next_look_ns = 0;

    colocation_leave(worker);
    aside->waited_requests++;
    if (protocol_write_back_bytes(attempt->header))
        fs_want_persist(attempt->want);
    for (bool is_answered = false; !is_answered;) {
        lock_acquire(&aside->lock);
        if (is_read_ahead_too_many(server, attempt->header))
            fs_want_give_up(attempt->want);
        else if (set_aside(worker, attempt)) {
            lock_release(&aside->lock);
            return;
        }
        bool tries = is_due(server, attempt, &next_look_ns);
        lock_release(&aside->lock);
        if (tries) {
            is_answered = attempt->serve(worker, attempt);
        } else {
            io_will_block(server->daemon->io);
            usleep(PAUSE_US);
        }
    }
    fs_want_free(attempt->want);
}

/* ---- Ending ---- */

void aside_end_mount(struct server *server)
{
    struct aside *aside = &server->daemon->aside;

    lock_acquire(&aside->lock);
    server->aside.is_ending = true;
    aside_wake(server->daemon);
    while (server->aside.requests)
        lock_wait(&aside->lock, &aside->left);
    lock_release(&aside->lock);
}

void aside_end(struct daemon *daemon)
{
    struct aside *aside = &daemon->aside;

    lock_acquire(&aside->lock);
    aside->is_ending = true;
    aside_wake(daemon);
    while (aside->requests)
        lock_wait(&aside->lock, &aside->left);
    lock_release(&aside->lock);
    if (aside->alarm < 0)
        return;
    eventfd_write(aside->alarm, 1);
    pthread_join(aside->thread, NULL);
}

void aside_destroy(struct aside *aside)
{
    if (aside->alarm >= 0)
        close(aside->alarm);
}
