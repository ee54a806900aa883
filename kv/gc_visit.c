/* A visit frees what it can in each span of one region, and only then brings the region's zones and
 * summary up to date with what the log now holds. Recording needs room and freeing does not, so a
 * record that fails is no reason to stop: the work is merely looked at again after the next mount.
 */
#include "kv/gc.h"

#include <errno.h>

enum {
    PUNCHES_PER_STEP = 256,
    BUSY_PUNCHES_PER_STEP = 64,
    SPANS_PER_MERGE = 16,
    UNITS_FOR_RECORDS = 2, /* of the reserve, which a repack leaves */
};

/* ---- Punching ---- */

/* What is punched on a full host may go to someone else, and a file with holes near its start
 * cannot join the reserve when it dies. So only a waiting writer has those made. */
static int plan_punches(struct gc *gc)
{
    struct visit *visit = &gc->visit;
    struct space_usage usage;

    survey_punches(gc, &visit->survey, visit->mode.effort, &visit->punches);
    if (visit->punches.failed)
        return -ENOMEM;
    int err = visit->punches.len ? space_usage(gc->parts.space, &usage) : 0;
    if (err || !visit->punches.len || !usage.host_is_full)
        return err;
    if (visit->mode.effort == EFFORT_UTMOST || visit->survey.host_bytes < gc->unit_bytes)
        return 0;
    vlog_addr past_unit = visit->survey.span.is_pack ? visit->survey.span.end
                                                     : visit->survey.span.start + gc->unit_bytes;
    visit->blocked |= ranges_array(&visit->punches)[0].addr < past_unit;
    ranges_clip(&visit->punches, range_between(past_unit, UINT64_MAX));
    return 0;
}

static int punch_some(struct gc *gc)
{
    struct visit *visit = &gc->visit;
    const struct vlog_range *runs = ranges_array(&visit->punches);
    size_t count = min_u64(ranges_count(&visit->punches),
                           visit->mode.busy ? BUSY_PUNCHES_PER_STEP : PUNCHES_PER_STEP);
    vlog_addr end = range_end(runs[count - 1]);

    int err = vlog_punch(gc->log, runs, count);
    if (err == -EOPNOTSUPP) {
        gc->cannot_punch = true;
        visit->next = visit->survey.span.start; /* to choose again */
    } else if (err == -EBUSY || err == -ENOSPC) {
        visit->blocked = true;
    } else if (err) {
        return err;
    }
    if (err) {
        buf_clear(&visit->punches);
        return 0;
    }

    /* Punching again where there are holes must not pass for progress. */
    uint64_t host_bytes = 0;
    err = vlog_span_host_bytes(gc->log, &visit->survey.span, &host_bytes);
    gc->gains += !err && host_bytes < visit->survey.host_bytes;

    struct buf done = {0};
    ranges_append_within(&done, &visit->punches, range_between(0, end));
    ranges_clip(&visit->punches, range_between(end, UINT64_MAX));
    err = err ?: ledger_apply(&gc->ledger, LEDGER_PUNCHED, &done);
    buf_free(&done);
    return err == -ENOSPC ? 0 : err;
}

/* ---- Dropping and repacking ---- */

/* The zones of other regions go stale when these addresses change hands. They must be due for a
 * visit, durably, before that happens. */
static int unsettle_others(struct gc *gc, struct vlog_range addresses)
{
    struct regions *regions = &gc->regions;
    bool changed = false;
    int err = 0;

    for (size_t i = regions_search(regions, addresses.addr); !err && i < regions_count(regions);
         i++) {
        struct region region = *regions_at(regions, i);
        if (region.start >= range_end(addresses))
            break;
        if (region.start == gc->visit.region.addr || region.settled == EFFORT_NONE)
            continue;
        region.settled = EFFORT_NONE;
        changed = true;
        err = regions_stage(regions, &region) ?: ledger_commit(&gc->ledger);
    }
    if (!err && changed)
        err = kv_sync(gc->kv);
    return err == -ENOSPC ? 0 : err;
}

static int drop_span(struct gc *gc, const struct vlog_span *span)
{
    const struct gc_mode *mode = &gc->visit.mode;
    int err = unsettle_others(gc, span_range(span));
    if (!err)
        err = vlog_drop_span(gc->log, span, mode->busy && !mode->short_of_room);
    if (!err)
        gc->gains++;
    return err;
}

/* The spans that one repack replaces. */
struct merger {
    struct vlog_range addresses;
    uint64_t spans, host_bytes;
    uint64_t whole_files; /* that could become files of the reserve */
};

/* Whether there is room for packs of `bytes` until the files that they replace are removed. On a
 * full host each pack keeps a whole unit, and only whole files are sure to come back to the
 * reserve, of which enough must be left for deletes. */
static bool can_afford(struct gc *gc, uint64_t bytes, const struct merger *merger)
{
    struct space_usage usage;
    if (space_usage(gc->parts.space, &usage))
        return false;
    uint64_t needed = bytes / survey_pack_capacity(gc) + 1;
    uint64_t held = usage.reserve_bytes / gc->unit_bytes;
    uint64_t usable = less_or_zero(held, UNITS_FOR_RECORDS);
    if (!usage.host_is_full)
        return needed <= usable + usage.free_bytes / 2 / gc->unit_bytes;
    uint64_t at_stake = less_or_zero(held, kv_super(gc->kv)->reserve_units / 2);
    return needed * gc->unit_bytes < merger->host_bytes &&
           needed <= min_u64(usable, at_stake + merger->whole_files);
}

/* The log looks only forward, so this steps back further and further. */
static bool previous_span(struct gc *gc, vlog_addr start, struct vlog_span *span_out)
{
    bool found = false;
    vlog_addr from = start;
    for (uint64_t back = 1; !found && from; back = max_u64(2 * back, gc->segment_bytes)) {
        struct vlog_span span;
        from = less_or_zero(start, back);
        for (vlog_addr at = from; vlog_next_span(gc->log, at, &span) && span.end <= start;
             at = span.end) {
            *span_out = span;
            found = true;
        }
    }
    return found;
}

static void merge_in(struct gc *gc, struct merger *merger, const struct survey *survey)
{
    merger->addresses = range_between(min_u64(merger->addresses.addr, survey->span.start),
                                      max_u64(range_end(merger->addresses), survey->span.end));
    merger->spans++;
    merger->host_bytes += survey->host_bytes;
    merger->whole_files += survey->host_bytes >= gc->unit_bytes && !survey->punched.len;
    ranges_unite(&gc->visit.copies, &survey->live);
}

/* Takes a neighbour along if it is small and one pack will surely hold it all. One that cannot be
 * surveyed is left for its own visit to deal with. */
static bool merge_if_small(struct gc *gc, struct merger *merger, const struct vlog_span *span)
{
    uint64_t room = less_or_zero(survey_pack_capacity(gc), survey_pack_bytes(&gc->visit.copies));
    if (!room || span->is_open || merger->spans == SPANS_PER_MERGE)
        return false;
    struct survey survey = {0};
    bool fits = !survey_take(gc, span, &survey) && survey_is_small(gc, &survey, &gc->visit.mode) &&
                survey_pack_bytes(&survey.live) <= room;
    if (fits)
        merge_in(gc, merger, &survey);
    survey_free(&survey);
    return fits;
}

/* Sets up a repack of the surveyed span with its small neighbours, if there is room, and if it is
 * `worthwhile` alone or has any. */
static int plan_repack(struct gc *gc, bool worthwhile)
{
    struct visit *visit = &gc->visit;
    struct merger merger = {.addresses = span_range(&visit->survey.span)};
    struct vlog_span span;

    buf_clear(&visit->copies);
    merge_in(gc, &merger, &visit->survey);
    if (previous_span(gc, merger.addresses.addr, &span))
        merge_if_small(gc, &merger, &span);
    while (vlog_next_span(gc->log, range_end(merger.addresses), &span) &&
           merge_if_small(gc, &merger, &span))
        continue;
    if (visit->copies.failed)
        return -ENOMEM;
    if (!worthwhile && merger.spans == 1)
        return 0;
    if (!can_afford(gc, survey_pack_bytes(&visit->copies), &merger)) {
        visit->blocked = true;
        return 0;
    }
    visit->repack = merger.addresses;
    visit->next = range_end(merger.addresses);
    return unsettle_others(gc, merger.addresses);
}

static int write_pack(struct gc *gc)
{
    struct visit *visit = &gc->visit;
    size_t count = ranges_count(&visit->copies);
    const struct vlog_range *copies = ranges_array(&visit->copies);
    struct vlog_repack *repack;
    vlog_addr reached = 0;

    int err = vlog_repack_begin(gc->log, visit->repack.addr, gc->unit_bytes, &repack);
    if (err)
        return err;
    err = vlog_repack_add(repack, copies, count, &reached);
    if (!err && reached <= copies[0].addr)
        err = -ENOSPC;
    if (err) {
        vlog_repack_abort(repack);
        return err;
    }
    if (reached >= range_end(copies[count - 1]))
        reached = range_end(visit->repack);
    err = vlog_repack_commit(repack, reached);
    visit->repack = range_between(reached, range_end(visit->repack));
    ranges_clip(&visit->copies, visit->repack);
    gc->gains += !err && !visit->repack.len;
    return err;
}

/* Only a span behind the replay point can be repacked. A commit opens the next segment, and the
 * flush after it moves that point there, which brings the region up for another visit. */
static int leave_span(struct gc *gc)
{
    const struct survey *survey = &gc->visit.survey;
    struct merger alone = {.host_bytes = survey->host_bytes};
    if (!gc->may_leave_segment || gc->visit.mode.busy ||
        !can_afford(gc, survey->live_bytes, &alone))
        return 0;
    gc->may_leave_segment = false;
    if (survey->span.is_open)
        vlog_leave_segment(gc->log);
    struct region region = regions_get(&gc->regions, gc->visit.region.addr);
    int err = regions_stage(&gc->regions, &region) ?: ledger_commit(&gc->ledger);
    tree_request_flush(gc->kv);
    return err == -ENOSPC ? 0 : err;
}

static int treat_span(struct gc *gc, const struct vlog_span *span)
{
    struct visit *visit = &gc->visit;
    struct survey *survey = &visit->survey;
    enum effort effort = visit->mode.effort;

    visit->next = span->end;
    int err = survey_take(gc, span, survey);
    if (err)
        return err;
    if (effort == EFFORT_THOROUGH || (effort >= EFFORT_STEADY && survey->holes_filled))
        buf_clear(&survey->punched);

    enum remedy remedy = survey_remedy(gc, survey, &visit->mode);
    if (remedy == REMEDY_DROP)
        return drop_span(gc, span);
    if (remedy == REMEDY_REPACK && !survey->finished)
        err = leave_span(gc);
    else if (remedy == REMEDY_REPACK ||
             (effort >= EFFORT_STEADY && survey_is_small(gc, survey, &visit->mode)))
        err = plan_repack(gc, remedy == REMEDY_REPACK);
    return err || visit->repack.len ? err : plan_punches(gc);
}

/* ---- Recording ---- */

/* Adds the span's share to the summary, and takes what the span holds out of `stale`. */
static int summarize_span(struct gc *gc, const struct vlog_span *span, struct region *region,
                          struct buf *stale)
{
    struct survey *survey = &gc->visit.survey;
    struct vlog_range bounds = gc->visit.region;
    int err = survey_take(gc, span, survey);
    if (err)
        return err;

    uint64_t garbage_here =
        ranges_bytes_within(&survey->dead, bounds) - ranges_bytes_within(&survey->punched, bounds);
    region->spare_bytes += min_u64(survey_spare_bytes(gc, survey), garbage_here);
    region->live_bytes += ranges_bytes_within(&survey->live, bounds);
    region->unfinished |= !survey->finished;
    gc->visit.blocked |= survey->slack_bytes > gc->unit_bytes / 4;

    /* A crash may undo the trimming of a segment, so what lies past its file stays on record. */
    if (span->is_pack)
        ranges_subtract(stale, &survey->dead);
    else
        ranges_clip(stale, range_between(0, span->start));
    return 0;
}

static int record_outcome(struct gc *gc)
{
    struct visit *visit = &gc->visit;
    struct region before = regions_get(&gc->regions, visit->region.addr);
    struct region region = {.start = before.start, .settled = visit->mode.effort};
    struct buf stale = {0};
    struct vlog_span span;

    int err = ledger_read(&gc->ledger, visit->region, &stale, NULL);
    uint64_t dead_bytes = ranges_bytes(&stale);
    for (vlog_addr at = region.start;
         !err && at < range_end(visit->region) && vlog_next_span(gc->log, at, &span) &&
         span.start < range_end(visit->region);
         at = span.end)
        err = summarize_span(gc, &span, &region, &stale);
    dead_bytes -= ranges_bytes(&stale);
    if (!err)
        err = ledger_apply(&gc->ledger, LEDGER_FORGET, &stale);
    buf_free(&stale);
    if (err)
        return err;

    if (visit->blocked) {
        region.settled = EFFORT_LIGHT;
        region.spare_bytes = 0;
        region.blocked_at = gc->gains;
        region.blocked_effort = visit->mode.effort;
    }
    if (!dead_bytes && !visit->blocked)
        regions_remove(&gc->regions, region.start);
    else if (region_same_record(&region, &before))
        err = regions_set(&gc->regions, &region);
    else
        err = regions_stage(&gc->regions, &region);
    return err ? err : ledger_commit(&gc->ledger);
}

/* Keeps the collector away from a region where it failed, until something has changed. */
static int give_up(struct gc *gc, int cause)
{
    struct region region = regions_get(&gc->regions, gc->visit.region.addr);
    region.requested = false;
    region.fresh_bytes = region.spare_bytes = 0;
    region.blocked_at = gc->gains;
    region.blocked_effort = EFFORT_UTMOST;
    if (cause != -ENOSPC && !io_has_failed(gc->parts.io)) {
        ledger_note_damage(&gc->ledger);
        region.settled = EFFORT_UTMOST;
        region.unfinished = false;
    }
    return regions_set(&gc->regions, &region) ?: cause;
}

void visit_begin(struct gc *gc, vlog_addr region_start, const struct gc_mode *mode)
{
    gc->visit = (struct visit){.active = true,
                               .region = {region_start, gc->segment_bytes},
                               .mode = *mode,
                               .next = region_start};
}

int visit_step(struct gc *gc)
{
    struct visit *visit = &gc->visit;
    vlog_addr end = range_end(visit->region);
    struct vlog_span span;
    int err;

    if (visit->repack.len) {
        err = write_pack(gc);
    } else if (visit->punches.len) {
        err = punch_some(gc);
    } else if (visit->next < end && vlog_next_span(gc->log, visit->next, &span) &&
               span.start < end) {
        err = treat_span(gc, &span);
    } else {
        err = record_outcome(gc);
        visit->active = false;
    }
    if (err && err != -ENOMEM)
        err = give_up(gc, err);
    if (err || !visit->active)
        visit_free(visit);
    return err;
}

void visit_free(struct visit *visit)
{
    survey_free(&visit->survey);
    buf_free(&visit->punches);
    buf_free(&visit->copies);
    visit->active = false;
}
