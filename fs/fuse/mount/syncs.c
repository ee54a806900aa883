/* One sync of the store covers every file. On a fast device, waking a thread takes about as long as
 * the sync does. So the leader starts a small sync in the background, serves other requests, and
 * polls for its end. Any other sync takes a worker, the syncer, which gives up the lead for it. */
#include "fs/fuse/mount/syncs.h"

#include "fs/fuse/mount/pool.h"

enum {
    GATHER_NS = 200000, /* how long a stream of requests may put off the start of a sync */
    POLL_NS = 500000,
};

void syncs_init(struct syncs *syncs)
{
    *syncs = (struct syncs){.lock = LOCK_OF(LOCK_SYNCS)};
}

bool syncs_join(struct worker *worker, const struct fuse_in_header *header)
{
    struct server *server = worker->server;
    struct syncs *syncs = &server->syncs;

    if (server->config->options.read_only || !worker->is_leader)
        return false;
    forecast_note_request(&syncs->forecast, header->opcode);
    if (header->opcode != FUSE_FSYNC && header->opcode != FUSE_FSYNCDIR)
        return false;

    struct sync_request request = {header->unique, fs_sync_goal(server->fs),
                                   io_now_ns(server->daemon->io)};
    lock_acquire(&syncs->lock);
    bool has_room = syncs->waiting.count < COUNT_OF(syncs->waiting.requests);
    if (!syncs->waiting.count)
        syncs->progress_ns = request.began_ns;
    if (has_room)
        syncs->waiting.requests[syncs->waiting.count++] = request;
    syncs->has_waiting = true;
    lock_release(&syncs->lock);
    return has_room;
}

/* Takes the requests whose goal is `reached`. Goals only rise along the list. */
static void take_round(struct syncs *syncs, uint64_t reached, struct sync_round *round_out)
{
    struct sync_round *waiting = &syncs->waiting;
    size_t count = 0;

    lock_assert_held(&syncs->lock);
    for (; count < waiting->count && waiting->requests[count].goal <= reached; count++)
        round_out->requests[count] = waiting->requests[count];
    round_out->count = count;
    waiting->count -= count;
    memmove(waiting->requests, waiting->requests + count,
            waiting->count * sizeof *waiting->requests);
    syncs->has_waiting = waiting->count > 0;
}

static void answer(struct server *server, const struct sync_round *round, int err)
{
    struct daemon *daemon = server->daemon;

    for (size_t i = 0; i < round->count; i++) {
        const struct sync_request *request = &round->requests[i];
        traffic_count(&daemon->traffic, OPERATION_FSYNC, err,
                      io_now_ns(daemon->io) - request->began_ns);
        protocol_send(server->device, request->unique, err, (struct slice){0});
    }
}

/* Returns whether there were any. */
static bool answer_reached(struct server *server, uint64_t reached)
{
    struct sync_round round;

    lock_acquire(&server->syncs.lock);
    take_round(&server->syncs, reached, &round);
    lock_release(&server->syncs.lock);
    answer(server, &round, 0);
    return round.count > 0;
}

static enum syncs_need poll_store(struct worker *worker, bool is_pause)
{
    struct server *server = worker->server;
    struct syncs *syncs = &server->syncs;
    uint64_t now_ns = io_now_ns(server->daemon->io), waited_ns = now_ns - syncs->progress_ns;
    uint64_t reached;

    enum fs_sync_state state = fs_try_sync(server->fs, is_pause || waited_ns > GATHER_NS, &reached);
    bool has_answered = answer_reached(server, reached);
    if (!worker->is_leader) /* the host made it wait after all */
        return SYNCS_NEED_NOTHING;
    if (has_answered)
        polling_note(&syncs->polling, true);
    if (has_answered || state == FS_SYNC_STARTED)
        syncs->progress_ns = now_ns;
    if (!syncs->has_waiting)
        return SYNCS_NEED_NOTHING;
    if (state == FS_SYNC_MUST_WAIT)
        return SYNCS_NEED_FINISHING;
    if (now_ns - syncs->progress_ns < POLL_NS)
        return SYNCS_NEED_POLLING;
    polling_note(&syncs->polling, false);
    return SYNCS_NEED_FINISHING;
}

enum syncs_need syncs_tend(struct worker *worker, bool is_pause)
{
    struct syncs *syncs = &worker->server->syncs;
    uint64_t reached;

    if (!worker->is_leader)
        return SYNCS_NEED_NOTHING;
    bool may_poll = worker->may_poll && !syncs->polling.polls_to_skip;
    bool expects_fsync = is_pause && forecast_note_pause(&syncs->forecast);
    if (syncs_need_leader(syncs)) {
        if (may_poll)
            return poll_store(worker, is_pause);
        syncs->polling.polls_to_skip -= syncs->polling.polls_to_skip > 0;
        return SYNCS_NEED_FINISHING;
    }
    if (expects_fsync && may_poll && !syncs->polling.misses)
        fs_try_sync(worker->server->fs, true, &reached);
    return SYNCS_NEED_NOTHING;
}

bool syncs_finish(struct worker *worker)
{
    struct server *server = worker->server;
    struct syncs *syncs = &server->syncs;
    struct sync_round round;

    lock_acquire(&syncs->lock);
    bool is_syncer = syncs_need_leader(syncs);
    if (is_syncer) {
        take_round(syncs, UINT64_MAX, &round);
        syncs->has_syncer = true;
    }
    lock_release(&syncs->lock);
    if (!is_syncer)
        return false;

    int err = fs_sync(server->fs);
    lock_acquire(&syncs->lock);
    syncs->has_syncer = false;
    lock_release(&syncs->lock);
    pool_resume(); /* either this worker leads now, or another does, and so has the list */
    answer(server, &round, err);
    return true;
}
