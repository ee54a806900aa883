/* Replying, and what a handler does between a change and its reply. */
#include "fs/fuse/handlers/request.h"

#include <unistd.h>

#include "fs/want.h"

bool reply(struct request *req, int err, const void *body, size_t len)
{
    struct slice bytes = slice_of(body, err ? 0 : len);

    if (err == FS_MUST_WAIT && !fs_has_deferred())
        err = -EIO; /* there is nothing to wait for */
    if (err == -EHOSTUNREACH)
        err = -EIO; /* as for any evicted bytes that the bucket does not give */
    req->err = err;
    if (err == FS_MUST_WAIT)
        return false;
    /* While the kernel copies a long reply, another worker should take the next request. */
    if (bytes.len < LONG_WORK_BYTES)
        pool_resume();
    req->replied_ns = io_now_ns(req->server->daemon->io);
    return protocol_send(req->server->device, req->header->unique, err, bytes) == 0;
}

int honour_sync(const struct server *server, int err)
{
    return !err && server->remounts.is_sync ? fs_sync(server->fs) : err;
}

int honour_dirsync(const struct server *server, int err)
{
    return !err && server->config->options.dirsync ? fs_sync(server->fs) : honour_sync(server, err);
}

bool room_may_come(struct server *server, ssize_t result)
{
    enum { FORGET_US = 50000 };

    if (result != -ENOSPC || !server->removed_a_name)
        return false;
    io_will_block(server->daemon->io);
    usleep(FORGET_US);
    server->removed_a_name = false;
    return true;
}
