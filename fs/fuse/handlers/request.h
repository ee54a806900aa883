/* One request from the kernel as its handler sees it, and the way to reply to it. */
#pragma once

#include "base/codec.h"
#include "fs/fuse/mount/pool.h"

struct request {
    struct server *server;
    const struct fuse_in_header *header; /* names the inode, and the caller's user and thread */
    const void *body;                    /* laid out as linux/fuse.h says for the opcode */
    uint8_t *scratch;                    /* the worker's */
    int err;                             /* that the reply carried */
    uint64_t replied_ns; /* just before the reply, after which the client may have had this core */

    /* What the request's node stands for: see nodes.h. `fs` is NULL if that is no inode. */
    struct fs *fs;
    uint64_t ino, tag;
};

static inline struct request request_of(struct worker *worker, const struct fuse_in_header *header)
{
    return (struct request){.server = worker->server,
                            .header = header,
                            .body = header + 1,
                            .scratch = worker->scratch,
                            .fs = worker->server->fs,
                            .ino = header->nodeid};
}

/* An empty buffer over the request's scratch memory. */
static inline struct buf request_buf(const struct request *req)
{
    return (struct buf){.data = req->scratch, .capacity = REQUEST_MAX_BYTES};
}

/* Sends `body` if `err` is 0, and otherwise the error, which is a negative errno. A handler replies
 * exactly once. Returns whether the kernel took the reply. */
bool reply(struct request *req, int err, const void *body, size_t len);

static inline void reply_status(struct request *req, int err)
{
    reply(req, err, NULL, 0);
}

/* A handler passes the result of a change through one of these, the second if it changed a
 * directory. They return an error as it is. After success they sync the store if the mount has the
 * option `sync`, or for the second also `dirsync`. The kernel does that itself only for writes. */
int honour_sync(const struct server *server, int err);
int honour_dirsync(const struct server *server, int err);

/* If `result` is -ENOSPC and a name was lately removed, waits a moment and returns true. A deleted
 * file is freed only when the kernel sends its FORGET, and later requests may overtake that. */
bool room_may_come(struct server *server, ssize_t result);

/* Makes a call that needs room, and makes it once more if room may have come. The value is the last
 * call's. */
#define RETRY_FOR_ROOM(server, call)                                 \
    ({                                                               \
        __auto_type first_result = (call);                           \
        room_may_come(server, first_result) ? (call) : first_result; \
    })
