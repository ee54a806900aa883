/* A fetch keeps GC waiting, and other requests may wait for GC. So a worker finishes its fetches
 * before it does anything else. That also lets them use its scratch memory. */
#include "fs/fuse/serve/fetches.h"

#include "fs/fuse/handlers/request.h"
#include "fs/fuse/serve/dispatch.h"

/* Any other request must wait for the fetches in flight, which is acceptable only on a fast disk.
 * After a slow fetch, the worker serves some READs without one. */
enum { SLOW_NS = 2000000, READS_TO_SKIP_IF_SLOW = 64 };

_Static_assert(FETCH_SLOTS <= REQUEST_MAX_BYTES / FS_FETCH_MAX_BYTES, "they share the scratch");

void fetches_init(struct fetches *fetches, struct worker *worker)
{
    fetches->worker = worker;
    fetches->in_flight = fetches->failed = 0;
}

static uint8_t *bytes_of(const struct worker *worker, unsigned slot)
{
    return worker->scratch + (size_t)slot * FS_FETCH_MAX_BYTES;
}

/* Waits for a fetch and answers it. One that fails is left for fetches_finish_all() to dispatch. */
static void finish(struct fetches *fetches, unsigned slot)
{
    struct worker *worker = fetches->worker;
    struct server *server = worker->server;
    struct fetch *fetch = &fetches->slots[slot];
    bool is_right = fs_fetch_finish(server->fs, &fetch->read);

    fetches->in_flight &= ~(1U << slot);
    if (!is_right) {
        fetches->failed |= 1U << slot;
        return;
    }
    struct request req = request_of(worker, &fetch->request.header);
    reply(&req, 0, bytes_of(worker, slot), fetch->request.body.size);
    arrivals_note_answer(worker, &fetch->request.header);
    uint64_t took_ns = req.replied_ns - fetch->began_ns;
    traffic_count(&server->daemon->traffic, OPERATION_READ, 0, took_ns);
    if (took_ns > SLOW_NS)
        worker->fetches_to_skip = READS_TO_SKIP_IF_SLOW;
}

static unsigned first_of(uint32_t slots)
{
    return (unsigned)__builtin_ctz(slots);
}

bool fetches_finish_all(struct fetches *fetches)
{
    bool had_any = fetches->in_flight || fetches->failed;

    while (fetches->in_flight)
        finish(fetches, first_of(fetches->in_flight));
    for (; fetches->failed; fetches->failed &= fetches->failed - 1) {
        struct fetch *fetch = &fetches->slots[first_of(fetches->failed)];
        dispatch(fetches->worker, &fetch->request.header);
    }
    return had_any;
}

bool fetches_finish_done(struct fetches *fetches)
{
    uint32_t before = fetches->in_flight;

    for (uint32_t left = before; left; left &= left - 1)
        if (fs_fetch_is_done(&fetches->slots[first_of(left)].read))
            finish(fetches, first_of(left));
    if (fetches->failed)
        fetches_finish_all(fetches);
    return fetches->in_flight != before;
}

bool fetches_start(struct fetches *fetches, const struct fuse_in_header *header)
{
    struct worker *worker = fetches->worker;
    struct server *server = worker->server;
    const struct fuse_read_in *body = (const void *)(header + 1);

    if (worker->fetches_to_skip) {
        worker->fetches_to_skip--;
        return false;
    }
    if (fetches->in_flight == UINT32_MAX || server->is_snapdir)
        return false;

    unsigned slot = first_of(~fetches->in_flight);
    struct fetch *fetch = &fetches->slots[slot];
    fetch->request.header = *header;
    fetch->request.body = *body;
    fetch->began_ns = io_now_ns(server->daemon->io);
    if (!pages_is_direct(body->lock_owner))
        pages_note_cached_read(server, header->nodeid);
    if (!fs_fetch_start(server->fs, header->nodeid, bytes_of(worker, slot), body->size,
                        body->offset, &fetch->read))
        return false;
    fetches->in_flight |= 1U << slot;
    pool_resume();
    /* Unless this one is done already, the others are left until no request is waiting: a reply
     * wakes its client, which may take this core. */
    if (fs_fetch_is_done(&fetch->read))
        fetches_finish_done(fetches);
    return true;
}
