/* Which file holds each address. The table in memory is always what the directory's names would
 * give: of the files whose interval has an address, the one of the highest generation holds it.
 *
 * Thread-safe, but only the one reclaiming thread takes anything away. Others may use a holder
 * between spans_enter() and spans_leave(). */
#pragma once

#include "vlog/names.h"

struct holder {
    struct holder_id id;
    char name[IO_NAME_MAX];

    struct io_file *_Atomic file; /* private from here on */
    size_t span_count;
    struct holder *next;
};

struct span {
    vlog_addr start, end;
    struct holder *holder;
};

struct spans;

/* Lists the directory. Bit n of `*scratch_out` says that scratch file n exists. */
int spans_open(struct io *io, uint64_t segment_bytes, struct spans **spans_out,
               unsigned *scratch_out);
void spans_close(struct spans *spans); /* takes NULL */

/* Past every address that a file's name claims. */
vlog_addr spans_end(struct spans *spans);

/* The first span of a segment or pack that ends after `addr`. */
bool spans_next(struct spans *spans, vlog_addr addr, struct span *span_out);

/* The span of a segment or pack that has `addr`. */
bool spans_find(struct spans *spans, vlog_addr addr, struct span *span_out);

/* The holder's handle for reading, which is opened on first use and stays the holder's. */
int spans_file(struct spans *spans, struct holder *holder, struct io_file **file_out);

unsigned spans_enter(struct spans *spans);
void spans_leave(struct spans *spans, unsigned epoch);

/* Waits until all who have entered so far have left. */
void spans_wait_for_readers(struct spans *spans);

/* Adding a file takes two steps, so that nothing can fail once it has its name. A pack or void gets
 * the next generation. Returns NULL if memory is short. */
struct holder *spans_prepare(struct spans *spans, enum holder_kind kind, vlog_addr start,
                             vlog_addr end);
void spans_publish(struct spans *spans, struct holder *holder);
void spans_cancel(struct spans *spans, struct holder *holder);

bool spans_holds_any(struct spans *spans, const struct holder *holder);

/* Whether removing the span's file would lose no other span and uncover no older file. */
bool spans_stands_alone(struct spans *spans, const struct span *span);

/* Takes a span that stands alone out of the table. */
void spans_withdraw(struct spans *spans, const struct span *span);

/* A file that holds no address and hides nothing, or NULL. */
struct holder *spans_find_useless(struct spans *spans);

/* For a useless holder that no reader has: close it, remove its file, and then forget it. */
void spans_close_file(struct holder *holder);
void spans_forget(struct spans *spans, struct holder *holder);
