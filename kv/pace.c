/* Slows writers that are outrunning flushes or compaction. */
#include "kv/tree.h"

enum { ENTRY_COST_BYTES = 64, PACE_SHIFT_MAX = 8 };

int pace_wait_for_flush(struct kv *kv)
{
    pthread_mutex_unlock(&kv->write_lock);
    io_will_block(kv->io);
    uint64_t since_ns = io_now_ns(kv->io);
    int err = tree_flush(kv, FLUSH_FROZEN);
    kv->stats.stalled_ns += io_now_ns(kv->io) - since_ns;
    pthread_mutex_lock(&kv->write_lock);
    return err;
}

/* Once level 0 has piled up, each further run halves what writers may add for each step of
 * compaction. So they slow down by degrees, and are never stopped outright. */
bool pace_note_commit(struct kv *kv, const struct batch_summary *summary)
{
    uint64_t runs = kv->level0_runs, tolerated = 2 * (uint64_t)kv->options.level0_runs;
    if (runs <= tolerated)
        return false;
    kv->unpaced_bytes += summary->entry_bytes + summary->entries * ENTRY_COST_BYTES;
    if (kv->unpaced_bytes < kv->options.memtable_bytes >> min_u64(runs - tolerated, PACE_SHIFT_MAX))
        return false;
    kv->unpaced_bytes = 0;
    return true;
}

void pace_writer(struct kv *kv)
{
    compactor_help(kv);
}
