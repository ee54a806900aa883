/* Waking a thread costs more than most requests do. So the leader serves each request itself, and
 * then polls the device a moment for the next one before it parks. */
#include "fs/fuse/serve/leader.h"

#include <poll.h>
#include <sched.h>
#include <sys/eventfd.h>

#include "fs/fuse/serve/dispatch.h"
#include "fs/fuse/serve/fetches.h"

enum {
    POLL_NS = 150000, /* a client that slept through a read takes this long to wake */
    FETCH_POLL_NS = 300000,
    AWAIT_MS = 10, /* a timer that is due before the next tick would have to be set in hardware */
    LOOKS_PER_YIELD = 8, /* a yield takes as long as a look, and delays a request that comes */

    /* A request is read to this place in the inbox, so that the data of a WRITE starts on a block.
     */
    REQUEST_OFFSET = FS_BLOCK - sizeof(struct fuse_in_header) - sizeof(struct fuse_write_in),
};

/* Reads a request into the inbox. Returns false if none is waiting. */
static bool read_request(struct worker *worker)
{
    if (!pool_may_read())
        return false;
    ssize_t len =
        arrivals_read(worker, worker->inbox + REQUEST_OFFSET, INBOX_BYTES - REQUEST_OFFSET);
    if (len <= 0 && len != -EAGAIN && len != -EINTR && len != -ENOENT) {
        worker->server->is_disconnected = true;
        eventfd_write(worker->server->daemon->alarm, 1);
    }
    return len > 0;
}

/* Answers fetches as they end. Returns true when a request has come, and false when no fetch is
 * left or none has ended lately. */
static bool receive_beside_fetches(struct worker *worker, struct fetches *fetches)
{
    struct io *io = worker->server->daemon->io;
    uint64_t give_up_ns = io_now_ns(io) + FETCH_POLL_NS;

    for (unsigned looks = 1; fetches->in_flight; looks++) {
        if (fetches_finish_done(fetches))
            give_up_ns = io_now_ns(io) + FETCH_POLL_NS;
        else if (io_now_ns(io) >= give_up_ns)
            break;
        else if (looks % LOOKS_PER_YIELD == 0)
            sched_yield();
        if (read_request(worker))
            return true;
        if (syncs_tend(worker, true) == SYNCS_NEED_FINISHING)
            break;
    }
    return false;
}

/* Answers FSYNCs as their syncs end. Returns true when a request has come, and false when no FSYNC
 * is left, or the rest need a syncer. */
static bool receive_beside_syncs(struct worker *worker)
{
    while (syncs_tend(worker, true) == SYNCS_NEED_POLLING) {
        sched_yield(); /* the host ends a sync in a thread of its own, which may need this core */
        if (read_request(worker))
            return true;
    }
    return false;
}

static bool poll_for_request(struct worker *worker)
{
    struct polling *polling = &worker->server->polling;
    struct io *io = worker->server->daemon->io;

    if (polling->polls_to_skip) {
        polling->polls_to_skip--;
        return false;
    }

    /* A request that is found late came while this thread was off the core. That is a miss too. */
    uint64_t give_up_ns = io_now_ns(io) + POLL_NS;
    bool in_time = true;
    bool has_come = false;
    for (unsigned looks = 0; !has_come && in_time && !syncs_need_leader(&worker->server->syncs);
         looks++) {
        if (looks % LOOKS_PER_YIELD == 0)
            sched_yield(); /* the client may have been woken on this very core */
        in_time = io_now_ns(io) < give_up_ns;
        has_come = read_request(worker);
    }
    polling_note(polling, in_time);
    return has_come;
}

/* A colocated leader has its client's core, so polling would only keep the client from sending. */
static bool await_request(struct worker *worker)
{
    struct pollfd device = {.fd = worker->server->device, .events = POLLIN};

    return !worker->server->syncs.has_waiting && poll(&device, 1, AWAIT_MS) > 0 &&
           read_request(worker);
}

/* Returns whether a request came into the inbox in time. */
static bool receive(struct worker *worker, struct fetches *fetches)
{
    if (syncs_tend(worker, false) == SYNCS_NEED_FINISHING)
        return false;
    if (read_request(worker))
        return true;
    if (!worker->may_poll)
        return false;
    if (receive_beside_fetches(worker, fetches))
        return true;
    if (fetches->in_flight)
        return false;
    if (receive_beside_syncs(worker))
        return true;
    if (worker->is_colocated)
        return await_request(worker);
    return worker->is_leader && poll_for_request(worker);
}

/* A READ or an FSYNC may be left to be answered later. */
static void serve_request(struct worker *worker, struct fetches *fetches)
{
    const struct fuse_in_header *header = (const void *)(worker->inbox + REQUEST_OFFSET);

    colocation_note_request(worker, header);
    if (syncs_join(worker, header) ||
        (header->opcode == FUSE_READ && fetches_start(fetches, header)))
        return;
    fetches_finish_all(fetches);
    dispatch(worker, header);
}

/* Waiting FSYNCs are left to the leader, unless the mount will never have one again. */
static bool finish_syncs(struct worker *worker)
{
    return (worker->is_leader || pool_is_ending()) && syncs_finish(worker);
}

void leader_serve(struct worker *worker)
{
    struct fetches fetches;

    fetches_init(&fetches, worker);
    for (bool goes_on = true;; goes_on = !pool_must_move_on()) {
        if (goes_on && worker->is_leader && receive(worker, &fetches))
            serve_request(worker, &fetches);
        else if (!fetches_finish_all(&fetches) && !finish_syncs(worker))
            return;
    }
}
