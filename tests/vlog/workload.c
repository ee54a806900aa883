/* Chooses operations. Only entries behind the checkpoint die, so all that is freed is safe to free.
 */
#include "tests/vlog/workload.h"

static bool pick_span(struct fixture *fixture, struct vlog_span *span_out)
{
    vlog_addr limit = fixture->history->checkpoint.point.addr;
    struct vlog_span span = {0};
    size_t seen = 0;
    while (vlog_next_span(fixture->log, span.end, &span) && span.start < limit)
        if (rng_one_in(&fixture->rng, ++seen))
            *span_out = span;
    return seen != 0;
}

/* Packs start and end anywhere, and cross spans and the gaps between them. */
static int repack_from(struct fixture *fixture, struct vlog_span span)
{
    struct rng *rng = &fixture->rng;
    struct vlog_span next;
    vlog_addr start = span.start + (rng_one_in(rng, 3) ? rng_below(rng, span.end - span.start) : 0);
    while (rng_one_in(rng, 3) && vlog_next_span(fixture->log, span.end, &next) && !next.is_open &&
           next.end <= fixture->history->checkpoint.point.addr)
        span = next;
    vlog_addr end = span.end - (rng_one_in(rng, 4) ? rng_below(rng, span.end - start) : 0);
    return fixture_repack(fixture, start, end, rng_below(rng, UNIT_BYTES));
}

int workload_collect(struct fixture *fixture)
{
    struct vlog_range live[MAX_ENTRIES * MAX_VALUES];
    struct vlog_span span;
    if (!pick_span(fixture, &span))
        return 0;
    bool is_settled = !span.is_open && span.end <= fixture->history->checkpoint.point.addr;
    if (is_settled && !live_ranges(fixture->history, span.start, span.end, live))
        return vlog_drop_span(fixture->log, &span, true);
    if (is_settled && rng_one_in(&fixture->rng, 2))
        return repack_from(fixture, span);
    int err = fixture_punch(fixture, &span);
    return err == -EBUSY ? 0 : err;
}

static void kill_some(struct fixture *fixture)
{
    struct history *history = fixture->history;
    uint64_t one_in = 1 + rng_below(&fixture->rng, 4);
    for (size_t i = 0; i < history->checkpoint.count; i++)
        history->entries[i].is_dead |= rng_one_in(&fixture->rng, one_in);
}

static int step(struct fixture *fixture)
{
    struct rng *rng = &fixture->rng;
    uint64_t choice = rng_below(rng, 100);
    if (choice < 64)
        return fixture_append(fixture, entry_random(rng), SPACE_WRITE + rng_below(rng, 3));
    if (choice < 72)
        return fixture_sync(fixture);
    if (choice < 75)
        return vlog_vouch(fixture->log, fixture->history->checkpoint.point.addr);
    if (choice < 79)
        return fixture_checkpoint(fixture);
    if (choice < 94)
        return workload_collect(fixture);
    if (choice < 95)
        return vlog_shed_spares(fixture->log);
    if (choice < 97)
        vlog_leave_segment(fixture->log);
    else
        kill_some(fixture);
    return 0;
}

int workload_step(struct fixture *fixture)
{
    int err = step(fixture);
    return err == -ENOSPC ? 0 : err;
}
