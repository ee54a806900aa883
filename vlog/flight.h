/* The groups that are in memory: the open one, and those on their way to the host. They leave in
 * log order, once written. After a failed write none leaves, so what was appended stays readable.
 *
 * Thread-safe. There is no thread here: whoever needs a write to be over finishes it. */
#pragma once

#include "vlog/vlog.h"

enum { FLIGHT_MAX_GROUPS = 6 };

enum flight_state {
    FLIGHT_OWNED,   /* one thread is filling it, writing it or waiting for it */
    FLIGHT_STARTED, /* being written, with nobody waiting */
    FLIGHT_WRITTEN,
};

struct flight_group {
    uint8_t *bytes;
    vlog_addr addr;
    _Atomic vlog_addr end;
    struct io_request request; /* whoever seals the group sets the file, offset and length */

    enum flight_state state; /* private from here on */
    struct flight_group *next;
};

struct flight;

/* All addresses below `start` are on the host. */
struct flight *flight_new(struct io *io, size_t group_bytes, size_t group_count, vlog_addr start);

/* Waits for the writes that were started. Takes NULL. */
void flight_free(struct flight *flight);

/* Makes sure that the next flight_push() has a buffer. Returns -ENOMEM, or -EAGAIN if the caller
 * must flight_make_room() first. One thread at a time calls these two. */
int flight_prepare(struct flight *flight);
struct flight_group *flight_push(struct flight *flight, vlog_addr addr);

/* The thread that seals a group calls one of these. Only the second waits. */
void flight_start(struct flight *flight, struct flight_group *group);
void flight_write(struct flight *flight, struct flight_group *group);

/* Waits until every group below `end`, all sealed, is written. Returns a failed write's error. */
int flight_wait(struct flight *flight, vlog_addr end);
int flight_make_room(struct flight *flight);

/* Every address below this can be read from the host. Takes no lock. */
vlog_addr flight_written(const struct flight *flight);

/* Copies from the group that has `addr`, up to its end. Returns 0 if no group here has it. */
size_t flight_read(struct flight *flight, vlog_addr addr, void *bytes, size_t len);
