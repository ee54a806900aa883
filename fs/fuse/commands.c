/* The daemon's side of fs/fuse/control.h. Only root and the mount's owner may give commands. */
#include "fs/fuse/commands.h"

#include <unistd.h>

#include "fs/fuse/privileges.h"
#include "kv/collect.h"

static int tell_store_path(const struct server *server, struct control_reply *reply)
{
    *reply = (struct control_reply){.finished = true, .text = slice_of_text(server->config->store)};
    return reply->text.len <= CONTROL_TEXT_MAX ? 0 : -ENAMETOOLONG;
}

static int tell_traits(const struct mount_options *options, struct control_reply *reply)
{
    *reply = (struct control_reply){
        .finished = true,
        .cursor = options->io_limit,
        .done = daemon_traits(options),
        .total = options->memory_bytes,
    };
    return 0;
}

static int step_gc(struct server *server, uint64_t cursor, struct control_reply *reply)
{
    struct kv *kv = fs_tree(server->fs);
    struct kv_collection state;

    if (!cursor) {
        fs_settle(server->fs); /* the blocks of a file are dead only once the queue has got to it */
        int err = kv_collect_start(kv);
        if (err)
            return err;
    }
    kv_collect_poll(kv, &state);
    *reply = (struct control_reply){
        .finished = state.finished,
        .cursor = 1,
        .done = state.spans_done,
        .total = state.spans_total,
        .freed_bytes = state.freed_bytes,
        .copied_bytes = state.copied_bytes,
    };
    return state.finished ? state.result : 0;
}

/* Its caller may vanish at any time, so a new scrub simply replaces the one before. */
static int advance_scrub(struct server *server, uint64_t ticket)
{
    if (ticket && ticket != server->scrub.ticket)
        return -ECANCELED;
    if (!ticket) {
        server->scrub.ticket++;
        server->scrub.state = (struct fs_scrub){0};
    } else if (server->scrub.damage_sent < server->scrub.damage.len ||
               server->scrub.state.finished) {
        return 0;
    }
    buf_clear(&server->scrub.damage);
    server->scrub.damage_sent = 0;
    int err = fs_scrub_step(server->fs, &server->scrub.state, &server->scrub.damage);
    return !err && server->scrub.damage.failed ? -ENOMEM : err;
}

static void report_scrub(struct server *server, struct control_reply *reply)
{
    const struct fs_scrub *state = &server->scrub.state;
    size_t unsent = server->scrub.damage.len - server->scrub.damage_sent;
    size_t len = (size_t)min_u64(unsent, CONTROL_TEXT_MAX);
    uint8_t *text = crew_self()->scratch;

    if (len)
        memcpy(text, server->scrub.damage.data + server->scrub.damage_sent, len);
    server->scrub.damage_sent += len;
    *reply = (struct control_reply){
        .finished = state->finished && len == unsent,
        .cursor = server->scrub.ticket,
        .done = state->checked_bytes,
        .total = state->total_bytes,
        .text = slice_of(text, len),
    };
}

static int step_scrub(struct server *server, uint64_t ticket, struct control_reply *reply)
{
    pthread_mutex_lock(&server->scrub.lock);
    int err = advance_scrub(server, ticket);
    if (!err)
        report_scrub(server, reply);
    pthread_mutex_unlock(&server->scrub.lock);
    return err;
}

static int step_defrag(struct server *server, uint64_t ino, uint64_t offset,
                       struct control_reply *reply)
{
    struct fs_defrag defrag = {.ino = ino, .offset = offset};

    int err = fs_defrag_step(server->fs, &defrag);
    *reply = (struct control_reply){
        .finished = defrag.finished,
        .cursor = defrag.offset,
        .done = defrag.offset,
        .copied_bytes = defrag.rewritten_bytes,
    };
    return err;
}

static int obey(struct command *command)
{
    struct server *server = command->server;
    const struct control_request *request = &command->request;
    struct control_reply *reply = &command->reply;
    bool read_only = server->config->options.read_only;

    io_will_block(server->io);
    switch (request->command) {
    case CONTROL_STORE_PATH:
        return tell_store_path(server, reply);
    case CONTROL_TRAITS:
        return tell_traits(&server->config->options, reply);
    case CONTROL_GC:
        return read_only ? -EROFS : step_gc(server, request->cursor, reply);
    case CONTROL_SCRUB:
        return step_scrub(server, request->cursor, reply);
    case CONTROL_DEFRAG:
        return read_only ? -EROFS : step_defrag(server, command->ino, request->cursor, reply);
    case CONTROL_MAY_UNMOUNT:
        return snapshot_mounts_object(server, NULL, &command->why);
    case CONTROL_SNAPSHOT_CREATE:
        return read_only ? -EROFS : snapshots_create(command);
    case CONTROL_SNAPSHOT_DELETE:
        return read_only ? -EROFS : snapshots_delete(command);
    case CONTROL_SNAPSHOT_MOUNT:
        return snapshot_mounts_add(command);
    case CONTROL_SNAPSHOT_LIST:
        return snapshots_list(command);
    case CONTROL_SNAPSHOT_DIFF:
        return snapshots_diff(command);
    case CONTROL_STATS:
        return stats_tell(command);
    default:
        return -EPROTONOSUPPORT;
    }
}

static int admit(fuse_req_t req, unsigned number, size_t room)
{
    if (number != CONTROL_IOCTL || room < sizeof(struct control_message))
        return -ENOTTY;
    if (!privileges_is_root(req) && fuse_req_ctx(req)->uid != getuid())
        return -EPERM;
    return server_of(req)->is_snapshot ? -EMEDIUMTYPE : 0;
}

static void on_ioctl(fuse_req_t req, fuse_ino_t ino, unsigned number, void *address,
                     struct fuse_file_info *file, unsigned flags, const void *bytes, size_t len,
                     size_t room)
{
    struct command command = {.server = server_of(req), .ino = ino, .reply.finished = true};
    struct control_message message;

    (void)address, (void)file, (void)flags;
    int err = admit(req, number, room);
    if (!err)
        err = control_decode_request(slice_of(bytes, len), &command.request);
    if (!err)
        err = obey(&command);
    if (err && !command.why.text[0]) {
        reply_status(req, err);
        return;
    }
    if (err)
        command.reply =
            (struct control_reply){.refusal = err, .text = slice_of_text(command.why.text)};
    control_encode_reply(&command.reply, &message);
    fuse_reply_ioctl(req, 0, &message, sizeof message);
}

void commands_install(struct fuse_lowlevel_ops *ops)
{
    ops->ioctl = on_ioctl;
}
