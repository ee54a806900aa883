/* Creating, deleting and reading snapshots. The model keeps only a digest of each. */
#include <stdio.h>

#include "fs/snapshot.h"
#include "tests/model/op_type.h"
#include "tests/model/scan.h"

static size_t place_of(const struct model *model, const char *name)
{
    size_t place = 0;
    while (place < model->snapshot_count && strcmp(model->snapshots[place].name, name) != 0)
        place++;
    return place;
}

static bool exists(const struct call *call)
{
    return place_of(call->model, call->op->name) < call->model->snapshot_count;
}

void model_change_snapshots(struct model *model, const struct op *op)
{
    size_t place = place_of(model, op->name);
    struct model_snapshot *snapshot = &model->snapshots[place];
    if (op->type == &op_snapshot && place == model->snapshot_count) {
        *snapshot = (struct model_snapshot){.digest = model_files_digest(model)};
        snprintf(snapshot->name, sizeof snapshot->name, "%.*s", MODEL_SNAPSHOT_NAME_MAX, op->name);
        model->snapshot_count++;
    } else if (op->type == &op_delete_snapshot && place < model->snapshot_count) {
        memmove(snapshot, snapshot + 1, (--model->snapshot_count - place) * sizeof *snapshot);
    }
}

static bool apply_change(struct call *call)
{
    model_change_snapshots(call->model, call->op);
    return true;
}

/* ---- Creating ---- */

static bool pick_new(struct op_picker *picker, const struct model *model, struct op *op)
{
    op->name[0] = (char)('a' + rng_below(&picker->rng, 2 * MODEL_SNAPSHOTS_MAX));
    return model->snapshot_count < picker->max_snapshots;
}

static int64_t run_create(struct call *call)
{
    return fs_snapshot_create(call->fs, slice_of_text(call->op->name), NULL);
}

static void check_create(struct call *call)
{
    refuse_if(call, exists(call), EEXIST);
}

const struct op_type op_snapshot = {"snapshot",   3,           pick_new, run_create,
                                    check_create, apply_change};

/* ---- Deleting and reading ---- */

static bool pick_existing(struct op_picker *picker, const struct model *model, struct op *op)
{
    if (!model->snapshot_count || !picker->max_snapshots)
        return false;
    const char *name = model->snapshots[rng_below(&picker->rng, model->snapshot_count)].name;
    snprintf(op->name, sizeof op->name, "%s", one_in(picker, 8) ? "missing" : name);
    return true;
}

static void check_exists(struct call *call)
{
    refuse_if(call, !exists(call), ENOENT);
}

static int64_t run_delete(struct call *call)
{
    return fs_snapshot_delete(call->fs, slice_of_text(call->op->name), NULL);
}

const struct op_type op_delete_snapshot = {
    "delete_snapshot", 2, pick_existing, run_delete, check_exists, apply_change};

static int64_t run_read(struct call *call)
{
    const struct model *model = call->model;
    uint64_t digest;
    int err = scan_snapshot(call->fs, call->op->name, &digest, call->why);
    if (err || !exists(call))
        return err;
    return digest == model->snapshots[place_of(model, call->op->name)].digest ? 0 : -EPROTO;
}

const struct op_type op_read_snapshot = {"read_snapshot", 1,   pick_existing, run_read,
                                         check_exists,    NULL};
