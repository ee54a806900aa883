/* Flushes. The frozen stage becomes a run in level 0 and a garbage run, and the replay point moves
 * past it, all in one update of the manifest and only once the log is synced that far. Until then
 * the stage is not changed, so a flush that fails can simply be run again. */
#include <errno.h>

#include "kv/output.h"

/* Keeps the newest entry of each key, unless it is a tombstone with nothing to hide. */
static int add_entries(struct output *output, const struct memtable *memtable,
                       const struct version *version)
{
    struct cursor *cursor;
    int err = memtable_cursor_new(memtable, &cursor);
    if (err)
        return err;

    cursor_seek(cursor, slice_of(NULL, 0));
    while (!err && cursor->valid) {
        struct entry newest = cursor->entry; /* its bytes last as long as the memtable */
        if (newest.kind != ENTRY_TOMBSTONE || version_may_hold(version, 0, newest.key))
            err = output_add(output, &newest, true);
        while (cursor_next(cursor) && slice_equal(cursor->entry.key, newest.key))
            output_drop(output, &cursor->entry);
    }
    cursor_free(cursor);
    return err;
}

static int write_stage(struct kv *kv, const struct stage *stage)
{
    struct output output = {
        .kv = kv, .is_flush = true, .checkpoint = stage->checkpoint, .edit.flushed = stage};
    buf_put(&output.dead, stage->drops.data, stage->drops.len);
    buf_put(&output.dead, stage->overhead.data, stage->overhead.len);

    struct version *version = tree_hold_version(kv);
    output.checkpoint.counters[COUNTER_VALUE_BYTES] =
        version->manifest.checkpoint.counters[COUNTER_VALUE_BYTES] + stage->value_delta;
    int err = vlog_sync(kv->log) ?: add_entries(&output, stage->memtable, version);
    version_unref(version);

    if (!err)
        err = output_publish(&output);
    if (!err) {
        kv->stats.flushes++;
        kv->stats.flushed_bytes += output.written_bytes;
    }
    output_free(&output);
    if (err)
        files_sweep(&kv->files);
    return err;
}

/* Flushes the frozen stage if there is one, or else the active one if `may_freeze`. */
static int flush_one(struct kv *kv, bool may_freeze, bool *flushed)
{
    int err = 0;
    pthread_mutex_lock(&kv->write_lock);
    if (may_freeze && !kv->frozen.memtable && kv->active.batches)
        err = tree_freeze(kv);
    bool has_frozen = kv->frozen.memtable;
    pthread_mutex_unlock(&kv->write_lock);
    if (!has_frozen)
        return err;

    err = write_stage(kv, &kv->frozen);
    if (err)
        return err;
    pthread_mutex_lock(&kv->write_lock);
    kv->unflushed_drop_bytes -= kv->frozen.dropped_bytes;
    stage_free(&kv->frozen);
    pace_note_flush(kv);
    tree_expect_flushes(kv);
    pthread_mutex_unlock(&kv->write_lock);
    *flushed = true;
    return 0;
}

static int flush(struct kv *kv, enum flush_scope scope)
{
    bool flushed = false;
    pthread_mutex_lock(&kv->flush_lock);
    int err = tree_check_writable(kv) ?: flush_one(kv, false, &flushed);
    if (!err && scope == FLUSH_ALL) {
        /* A request made before this point is met by the stage that is frozen next. */
        bool was_wanted = atomic_exchange(&kv->flush_is_wanted, false);
        err = flush_one(kv, true, &flushed);
        if (err && was_wanted)
            kv->flush_is_wanted = true;
    }
    pthread_mutex_unlock(&kv->flush_lock);

    if (flushed) {
        compactor_wake(kv);
        if (kv->gc)
            gc_notify(kv->gc);
    }
    return err;
}

int tree_flush_now(struct kv *kv, enum flush_scope scope)
{
    io_will_block(kv->io);
    sched_begin_hurry(kv->sched);
    int err = flush(kv, scope);
    sched_end_hurry(kv->sched);
    return err;
}

uint64_t flush_step(struct sched_job *job)
{
    struct kv *kv = CONTAINER_OF(job, struct kv, flush_job);
    if (flush(kv, kv->flush_is_wanted ? FLUSH_ALL : FLUSH_FROZEN))
        return timer_back_off(kv, &kv->flush_retry_ns);
    kv->flush_retry_ns = 0;
    return JOB_NEVER;
}

void tree_request_flush(struct kv *kv)
{
    if (kv->options.read_only)
        return;
    kv->flush_is_wanted = true;
    sched_wake(kv->sched, &kv->flush_job, 0);
}

int kv_checkpoint(struct kv *kv)
{
    int err = tree_flush_now(kv, FLUSH_ALL);
    if (err && !tree_check_writable(kv))
        sched_wake(kv->sched, &kv->flush_job, SECOND_NS); /* it may have left a stage frozen */
    return err;
}
