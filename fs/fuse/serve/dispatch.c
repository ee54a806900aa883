/* The table of the requests that the daemon serves. */
#include "fs/fuse/serve/dispatch.h"

#include <unistd.h>

#include "fs/fuse/commands/commands.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/nodes.h"
#include "fs/want.h"

#define UNCOUNTED OPERATIONS

static void on_ioctl(struct request *req)
{
    if (!on_flags_ioctl(req))
        commands_serve(req);
}

struct route {
    void (*handler)(struct request *req);
    enum operation operation; /* that `shalefs stats` counts it as */

    /* With allow_root, other users are refused every request but those marked FOR_ANYONE. Most of
     * those act on a file that is open already, and that its opener may have passed on. */
    enum { FOR_ADMITTED, FOR_ANYONE } access;

    /* Says how a request is served if its node is one of the snapdir's. */
    enum { CHANGES_NODE, READS_NODE, IGNORES_NODE } use;
};

/* A request without a handler is answered with ENOSYS, after which the kernel stops sending its
 * kind. The daemon relies on that. For OPEN and OPENDIR the kernel then opens files by itself and
 * keeps what it has cached. For CREATE it sends MKNOD. INTERRUPT is of no use: requests are short,
 * but for those that are set aside, whose callers the daemon watches itself. */
static const struct route ROUTES[] = {
    [FUSE_LOOKUP] = {on_lookup, OPERATION_LOOKUP, FOR_ADMITTED, READS_NODE},
    [FUSE_MKNOD] = {on_mknod, OPERATION_CREATE, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_MKDIR] = {on_mkdir, OPERATION_MKDIR, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_SYMLINK] = {on_symlink, OPERATION_SYMLINK, FOR_ADMITTED, CHANGES_NODE},
    [OPCODE_TMPFILE] = {on_tmpfile, OPERATION_CREATE, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_LINK] = {on_link, OPERATION_LINK, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_UNLINK] = {on_unlink, OPERATION_UNLINK, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_RMDIR] = {on_rmdir, OPERATION_RMDIR, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_RENAME] = {on_rename, OPERATION_RENAME, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_RENAME2] = {on_rename2, OPERATION_RENAME, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_READLINK] = {on_readlink, OPERATION_READLINK, FOR_ADMITTED, READS_NODE},
    [FUSE_READDIR] = {on_readdir, OPERATION_READDIR, FOR_ANYONE, READS_NODE},
    [FUSE_READDIRPLUS] = {on_readdirplus, OPERATION_READDIR, FOR_ANYONE, READS_NODE},

    [FUSE_GETATTR] = {on_getattr, OPERATION_GETATTR, FOR_ADMITTED, READS_NODE},
    [OPCODE_STATX] = {on_statx, OPERATION_GETATTR, FOR_ADMITTED, READS_NODE},
    [FUSE_SETATTR] = {on_setattr, OPERATION_SETATTR, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_FORGET] = {on_forget, OPERATION_FORGET, FOR_ANYONE, IGNORES_NODE},
    [FUSE_BATCH_FORGET] = {on_batch_forget, OPERATION_FORGET, FOR_ANYONE, IGNORES_NODE},
    [FUSE_STATFS] = {on_statfs, OPERATION_STATFS, FOR_ADMITTED, IGNORES_NODE},

    [FUSE_READ] = {on_read, OPERATION_READ, FOR_ANYONE, READS_NODE},
    [FUSE_WRITE] = {on_write, OPERATION_WRITE, FOR_ANYONE, CHANGES_NODE},
    [FUSE_RELEASE] = {on_release, UNCOUNTED, FOR_ANYONE, IGNORES_NODE},
    [FUSE_RELEASEDIR] = {on_release, UNCOUNTED, FOR_ANYONE, IGNORES_NODE},
    [FUSE_FSYNC] = {on_sync, OPERATION_FSYNC, FOR_ANYONE, IGNORES_NODE},
    [FUSE_FSYNCDIR] = {on_sync, OPERATION_FSYNC, FOR_ANYONE, IGNORES_NODE},
    [FUSE_SYNCFS] = {on_sync, OPERATION_FSYNC, FOR_ANYONE, IGNORES_NODE},
    [FUSE_DESTROY] = {on_destroy, UNCOUNTED, FOR_ANYONE, IGNORES_NODE},
    [FUSE_FALLOCATE] = {on_fallocate, OPERATION_FALLOCATE, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_COPY_FILE_RANGE] = {on_copy_file_range, OPERATION_COPY, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_LSEEK] = {on_lseek, OPERATION_SEEK, FOR_ADMITTED, READS_NODE},

    [FUSE_GETXATTR] = {on_getxattr, OPERATION_GETXATTR, FOR_ADMITTED, READS_NODE},
    [FUSE_LISTXATTR] = {on_listxattr, OPERATION_LISTXATTR, FOR_ADMITTED, READS_NODE},
    [FUSE_SETXATTR] = {on_setxattr, OPERATION_SETXATTR, FOR_ADMITTED, CHANGES_NODE},
    [FUSE_REMOVEXATTR] = {on_removexattr, OPERATION_REMOVEXATTR, FOR_ADMITTED, CHANGES_NODE},

    [FUSE_IOCTL] = {on_ioctl, UNCOUNTED, FOR_ADMITTED, READS_NODE},
};

static void on_unknown(struct request *req)
{
    reply_status(req, -ENOSYS);
}

static const struct route *route_of(uint32_t opcode)
{
    static const struct route unknown = {on_unknown, UNCOUNTED, FOR_ADMITTED, IGNORES_NODE};

    return opcode < COUNT_OF(ROUTES) && ROUTES[opcode].handler ? &ROUTES[opcode] : &unknown;
}

/* The kernel can admit only the mount's owner, or everyone. So allow_root is the daemon's to keep.
 */
static bool is_admitted(const struct request *req)
{
    const struct mount_options *options = &req->server->config->options;
    uid_t uid = req->header->uid;

    return !(options->allow_root && options->allow_other) || uid == 0 || uid == getuid();
}

static void serve_in_snapdir(const struct route *route, struct request *req)
{
    int err = route->use == READS_NODE ? node_open(req) : -EROFS;

    if (err) {
        reply_status(req, err);
        return;
    }
    route->handler(req);
    node_close(req);
}

static bool attempt_request(struct worker *worker, struct attempt *attempt)
{
    const struct fuse_in_header *header = attempt->header;
    struct daemon *daemon = worker->server->daemon;
    const struct route *route = route_of(header->opcode);
    struct request req = request_of(worker, header);

    fs_defer_begin(attempt->want);
    if (route->access == FOR_ADMITTED && !is_admitted(&req))
        reply_status(&req, -EACCES);
    else if (node_is_of_snapdir(&req) && route->use != IGNORES_NODE)
        serve_in_snapdir(route, &req);
    else
        route->handler(&req);
    attempt->want = fs_defer_end();
    if (req.err == FS_MUST_WAIT)
        return false;
    arrivals_note_answer(worker, header);

    if (route->operation != UNCOUNTED)
        traffic_count(&daemon->traffic, route->operation, req.err,
                      (req.replied_ns ?: io_now_ns(daemon->io)) - attempt->began_ns);
    if (route->operation == OPERATION_WRITE && !req.err)
        daemon->traffic.written_bytes += ((const struct fuse_write_in *)req.body)->size;
    return true;
}

void dispatch(struct worker *worker, const struct fuse_in_header *header)
{
    struct attempt attempt = {.header = header,
                              .began_ns = io_now_ns(worker->server->daemon->io),
                              .serve = attempt_request};

    if (attempt_request(worker, &attempt))
        fs_want_free(attempt.want);
    else
        aside_add(worker, &attempt);
}
