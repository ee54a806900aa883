/* Punching and removing. A file goes only after what replaces it is durable and its readers have
 * left, and each removal is durable before the next, which may rely on it. */
#include "vlog/reclaim.h"

#include <errno.h>

#include "vlog/log.h"

bool vlog_next_span(struct vlog *log, vlog_addr addr, struct vlog_span *span_out)
{
    struct span span;
    unsigned epoch = spans_enter(log->spans);
    bool found = spans_next(log->spans, addr, &span);
    if (found) {
        const struct holder_id *id = &span.holder->id;
        *span_out = (struct vlog_span){.start = span.start,
                                       .end = span.end,
                                       .is_pack = id->kind == HOLDER_PACK,
                                       .is_open = id->kind == HOLDER_SEGMENT &&
                                                  id->start == log->segments.open_start};
    }
    spans_leave(log->spans, epoch);
    return found;
}

static int stat_span(struct vlog *log, const struct span *span, struct io_stat *stat_out)
{
    return io_stat(log->config.io, span->holder->name, stat_out);
}

int vlog_span_host_bytes(struct vlog *log, const struct vlog_span *span, uint64_t *bytes_out)
{
    struct span found;
    struct io_stat stat;
    unsigned epoch = spans_enter(log->spans);
    int err = spans_find(log->spans, span->start, &found) ? stat_span(log, &found, &stat) : -ENOENT;
    spans_leave(log->spans, epoch);
    if (!err)
        *bytes_out = stat.allocated_bytes;
    return err;
}

/* Takes from the front of the range what one stretch of one file holds. */
static int take_held(struct vlog *log, struct vlog_range *range)
{
    struct span span;
    struct pack_extent extent;
    if (!spans_find(log->spans, range->addr, &span))
        return -ENOENT;
    int err = log_locate(log, &span, range->addr, &extent);
    if (err)
        return err;
    uint64_t len = min_u64(range->len, extent.len);
    *range = (struct vlog_range){range->addr + len, range->len - len};
    if (span.holder->id.kind == HOLDER_PACK)
        return 0;
    struct io_stat stat;
    err = stat_span(log, &span, &stat);
    return !err && extent.offset + len > stat.size_bytes ? -ENOENT : err;
}

int vlog_holds(struct vlog *log, struct vlog_range range)
{
    int err = 0;
    unsigned epoch = spans_enter(log->spans);
    while (range.len && !err)
        err = take_held(log, &range);
    spans_leave(log->spans, epoch);
    return err;
}

/* ---- Punching ---- */

struct puncher {
    struct vlog *log;
    const struct span *span;
    struct io_file *file;
    uint64_t file_bytes;
};

static int punch_within(struct puncher *puncher, uint64_t from, uint64_t to)
{
    from = align_up(from, IO_BLOCK);
    to = align_down(min_u64(to, puncher->file_bytes), IO_BLOCK);
    if (from >= to)
        return 0;
    int err = space_punch(puncher->log->config.space, puncher->file, from, to - from);
    if (!err)
        puncher->log->counters.punched_bytes += to - from;
    return err;
}

/* Punches each run of extents that lie end to end in the file. */
static int punch_in_pack(struct puncher *puncher, vlog_addr addr, vlog_addr end)
{
    uint64_t from = 0;
    uint64_t to = 0;
    while (addr < end) {
        struct pack_extent extent;
        int err = pack_next_extent(puncher->log->maps, puncher->span->holder, addr, &extent);
        if (err == -ENOENT || (!err && extent.addr >= end))
            break;
        if (err)
            return err;
        addr = max_u64(addr, extent.addr);
        uint64_t offset = extent.offset + (addr - extent.addr);
        uint64_t len = min_u64(end, extent.addr + extent.len) - addr;
        if (offset != to) {
            err = punch_within(puncher, from, to);
            if (err)
                return err;
            from = offset;
        }
        to = offset + len;
        addr += len;
    }
    return punch_within(puncher, from, to);
}

static int punch_range(struct puncher *puncher, struct vlog_range range)
{
    const struct holder_id *id = &puncher->span->holder->id;
    vlog_addr start = max_u64(range.addr, puncher->span->start);
    vlog_addr end = min_u64(range.addr + range.len, puncher->span->end);
    if (start >= end)
        return 0;
    if (id->kind == HOLDER_PACK)
        return punch_in_pack(puncher, start, end);
    return punch_within(puncher, start - id->start, end - id->start);
}

static int punch_span(struct vlog *log, const struct span *span, const struct vlog_range *ranges,
                      size_t count)
{
    struct puncher puncher = {.log = log, .span = span};
    int err = io_open(log->config.io, span->holder->name, IO_WRITE, &puncher.file);
    if (err)
        return err;
    struct io_stat stat;
    err = io_file_stat(puncher.file, &stat);
    if (!err)
        puncher.file_bytes = stat.size_bytes;
    for (size_t i = 0; i < count && !err; i++)
        err = punch_range(&puncher, ranges[i]);
    if (!err)
        err = io_sync(puncher.file, IO_SYNC_FREED);
    io_close(puncher.file);
    return err;
}

int vlog_punch(struct vlog *log, const struct vlog_range *ranges, size_t count)
{
    struct span span;
    if (!log_is_writable(log))
        return -EROFS;
    if (!count)
        return 0;
    if (!spans_find(log->spans, ranges[0].addr, &span))
        return -ENOENT;
    return punch_span(log, &span, ranges, count);
}

/* ---- Removing ---- */

static void wait_for_readers(struct vlog *log)
{
    spans_wait_for_readers(log->spans);
    readahead_forget(log->readahead);
}

static int remove_file(struct vlog *log, struct holder *holder, bool recycle)
{
    spans_close_file(holder);
    bool is_recycled = false;
    if (recycle && holder->id.kind == HOLDER_SEGMENT) {
        pthread_mutex_lock(&log->append_lock);
        is_recycled = segments_recycle(&log->segments, holder->name);
        pthread_mutex_unlock(&log->append_lock);
    }
    int err = is_recycled ? 0 : space_remove(log->config.space, holder->name);
    if (err && err != -ENOENT)
        return err;
    spans_forget(log->spans, holder);
    return io_sync_dir(log->config.io, IO_SYNC_FREED);
}

int log_sweep(struct vlog *log, bool recycle)
{
    struct holder *holder = spans_find_useless(log->spans);
    if (holder)
        wait_for_readers(log);
    for (; holder; holder = spans_find_useless(log->spans)) {
        int err = remove_file(log, holder, recycle);
        if (err)
            return err;
    }
    return 0;
}

/* Covers a span with an empty file, so that no other file's name can claim it again. */
static int publish_void(struct vlog *log, const struct span *span)
{
    struct holder *holder = spans_prepare(log->spans, HOLDER_VOID, span->start, span->end);
    if (!holder)
        return -ENOMEM;
    struct io_file *file;
    int err = io_open(log->config.io, holder->name, IO_CREATE, &file);
    if (!err) {
        io_close(file);
        err = io_sync_dir(log->config.io, IO_SYNC_FREED);
    }
    if (err)
        spans_cancel(log->spans, holder);
    else
        spans_publish(log->spans, holder);
    return err;
}

int vlog_drop_span(struct vlog *log, const struct vlog_span *span, bool recycle)
{
    struct span found;
    if (!log_is_writable(log))
        return -EROFS;
    if (!spans_find(log->spans, span->start, &found) || found.start != span->start ||
        found.end != span->end)
        return -ENOENT;
    if (found.holder->id.start == log->segments.open_start)
        return -EBUSY;

    if (spans_stands_alone(log->spans, &found)) {
        spans_withdraw(log->spans, &found);
        return log_sweep(log, recycle);
    }
    int err = publish_void(log, &found);
    return err ? err : log_release_covered(log, &found, 1);
}

int log_release_covered(struct vlog *log, const struct span *covered, size_t count)
{
    for (const struct span *span = covered; span < covered + count; span++) {
        if (!spans_holds_any(log->spans, span->holder))
            continue;
        wait_for_readers(log);
        struct vlog_range range = {span->start, span->end - span->start};
        int err = punch_span(log, span, &range, 1);
        if (err && err != -EOPNOTSUPP && err != -ENOSPC)
            return err;
    }
    return log_sweep(log, false);
}

int vlog_shed_spares(struct vlog *log)
{
    if (!log_is_writable(log))
        return -EROFS;
    pthread_mutex_lock(&log->append_lock);
    int err = segments_shed(&log->segments, log->end + group_growth(NULL));
    pthread_mutex_unlock(&log->append_lock);
    return err;
}
