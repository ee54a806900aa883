/* The FUSE protocol: the limits that the daemon agrees with the kernel, and the one function that
 * writes to the FUSE device. The daemon speaks the protocol itself, in the layouts of linux/fuse.h,
 * and uses libfuse only to mount. */
#pragma once

#include <errno.h>
#include <linux/fuse.h>

#include "base/slice.h"

/* The most data that one request or reply carries. */
enum { REQUEST_MAX_BYTES = 1 << 20 };

/* Copying and checksumming this much takes longer than waking another thread. */
enum { LONG_WORK_BYTES = 128 << 10 };

/* Only this daemon changes the store, so the kernel may cache whatever it is told for ever. */
enum { CACHE_FOREVER_S = INT32_MAX };

/* How many read-aheads and write-backs the kernel may send before it has a reply. This is enough to
 * keep a disk busy. More would only queue ahead of the requests that someone waits on. */
enum { BACKGROUND_REQUESTS = 64 };

/* The same for a store that evicts, where many of them may be waiting for the network. */
enum { BACKGROUND_REQUESTS_IF_EVICTING = 512 };

static inline bool protocol_is_transfer(const struct fuse_in_header *request)
{
    return request->opcode == FUSE_READ || request->opcode == FUSE_WRITE;
}

/* The bytes of dirty pages that a write-back carries, or 0 for any other request. */
static inline uint64_t protocol_write_back_bytes(const struct fuse_in_header *request)
{
    enum { PAGE_BYTES = 4096 };
    const struct fuse_write_in *body = (const void *)(request + 1);

    if (request->opcode != FUSE_WRITE || !(body->write_flags & FUSE_WRITE_CACHE))
        return 0;
    return align_up(body->size, PAGE_BYTES);
}

/* Newer than the oldest linux/fuse.h that this builds with. */
enum { OPCODE_TMPFILE = 51, OPCODE_STATX = 52 };

/* Writes the reply to the request numbered `unique`. `err` is 0, or a negative errno without a
 * body. Returns 0 if the kernel took the reply. Handlers use reply() of handlers/request.h. */
int protocol_send(int device, uint64_t unique, int err, struct slice body);

/* Has the kernel forget a file's cached attributes and, unless `offset` is negative, write back and
 * drop its pages in that range. A `len` of 0 reaches to the end of the file. */
int protocol_invalidate(int device, uint64_t ino, int64_t offset, int64_t len);

/* Has the kernel forget what a name in a directory stands for, or that it is absent. The kernel
 * takes the directory's lock, and so may wait for other requests to be answered. */
int protocol_invalidate_entry(int device, uint64_t dir, struct slice name);
