/* The operations on the bytes of regular files. Offsets and lengths gather at the edges of the
 * inline limit, of blocks and of extent groups, and some lie far out in a sparse file. */
#include <fcntl.h>
#include <inttypes.h>

#include "fs/fetch.h"
#include "fs/upkeep.h"
#include "tests/model/memory.h"
#include "tests/model/op_type.h"

enum { INLINE_BYTES = 1024, EXTENT_GROUP_BYTES = 64 * KIB };

static uint64_t pick_near(struct op_picker *picker, uint64_t edge)
{
    static const int64_t distances[] = {0, 0, 0, 0, -1, 1, -100, 100};
    int64_t distance = PICK(picker, distances);
    return distance < 0 && edge < (uint64_t)-distance ? edge : edge + distance;
}

static uint64_t pick_offset(struct op_picker *picker, const struct node *file)
{
    static const uint64_t far[] = {4 * GIB, 16384 * GIB, FS_SIZE_MAX + 1 - GIB};
    const struct contents *contents = &file->contents;
    switch (rng_below(&picker->rng, 12)) {
    case 0:
    case 1:
        return 0;
    case 2:
        return rng_below(&picker->rng, INLINE_BYTES);
    case 3:
        return pick_near(picker, INLINE_BYTES);
    case 4:
        return pick_near(picker, rng_below(&picker->rng, 20) * FS_BLOCK);
    case 5:
    case 6:
        return pick_near(picker, rng_below(&picker->rng, 7) * EXTENT_GROUP_BYTES);
    case 7:
        return pick_near(picker, file->attr.size);
    case 8:
        return pick_near(picker, one_in(picker, 2) ? PICK(picker, far) : 0);
    case 9:
        return file->attr.ino == picker->last_ino ? pick_near(picker, picker->last_offset) : 0;
    default:
        if (!contents->count)
            return 0;
        uint64_t block = contents->blocks[rng_below(&picker->rng, contents->count)].index;
        return pick_near(picker, block * FS_BLOCK);
    }
}

/* Never 0. */
static uint64_t pick_len(struct op_picker *picker)
{
    static const uint64_t edges[] = {INLINE_BYTES, FS_BLOCK, FS_BLOCK, 2 * FS_BLOCK, 5 * FS_BLOCK};
    if (one_in(picker, 8))
        return pick_near(picker, (1 + rng_below(&picker->rng, 3)) * EXTENT_GROUP_BYTES);
    if (one_in(picker, 2))
        return pick_near(picker, PICK(picker, edges));
    return 1 + rng_below(&picker->rng, one_in(picker, 2) ? 200 : 3 * FS_BLOCK);
}

static bool pick_range(struct op_picker *picker, const struct model *model, struct op *op)
{
    const struct node *file = model_find(model, picker->last_ino);
    if (!file || !S_ISREG(file->attr.mode) || one_in(picker, 2))
        file = pick_node(picker, model, S_IFREG);
    if (!file)
        return false;
    op->offset = picker->last_offset = pick_offset(picker, file);
    op->ino = picker->last_ino = file->attr.ino;
    op->len = pick_len(picker);
    return true;
}

static void store(struct call *call, struct node *file, struct slice bytes, uint64_t offset)
{
    contents_write(&file->contents, bytes, offset);
    file->attr.size = max_u64(file->attr.size, offset + bytes.len);
    stamp_modification(call, file);
}

/* How much of the operation's range lies within its file. */
static uint64_t readable_len(const struct call *call)
{
    uint64_t size = call->node->attr.size;
    return min_u64(call->op->len, size - min_u64(size, call->op->offset));
}

/* ---- Writing and reading ---- */

static bool pick_write(struct op_picker *picker, const struct model *model, struct op *op)
{
    if (model_data_bytes(model) >= picker->max_data_bytes || !pick_range(picker, model, op))
        return false;
    op->len = one_in(picker, 100) ? 0 : min_u64(op->len, picker->max_write_bytes);
    op->flags = pick_kill_flags(picker);
    return true;
}

static int64_t run_write(struct call *call)
{
    const struct op *op = call->op;
    return fs_write(call->fs, op->ino, call_bytes(call), op->offset, op->flags);
}

/* The model cannot tell a stored zero, which an append-only file guards, from a hole that it may
 * not. So a write that changes only zeros may go either way. */
static void check_write(struct call *call)
{
    const struct op *op = call->op;
    if (!call->node->attr.protection || !op->len)
        return;
    refuse_if_protected(call, call->node, FS_IMMUTABLE);
    uint64_t len = readable_len(call);
    uint64_t written = call->result > 0 ? (uint64_t)call->result : op->len;
    uint8_t *old = sure_realloc(NULL, len);
    bool alters = false;
    contents_read(&call->node->contents, old, len, op->offset);
    for (size_t i = 0; i < len; i++) {
        if (i < written)
            alters |= old[i] != call->bytes[i] && (old[i] || call->result == -EPERM);
        else
            call->rest_is_refused |= old[i] != call->bytes[i];
    }
    free(old);
    refuse_if(call, alters, EPERM);
}

static bool apply_write(struct call *call)
{
    if ((uint64_t)call->result > call->op->len || (!call->result && call->op->len))
        return FAILED(call->why, "returned %" PRId64, call->result);
    if (call->result) {
        store(call, call->node, slice_of(call->bytes, call->result), call->op->offset);
        kill_privileges(call->node, call->op->flags);
    }
    return true;
}

const struct op_type op_write = {"write", 30, pick_write, run_write, check_write, apply_write};

/* The short cut may decline or fail, but must not differ. */
static int64_t run_read(struct call *call)
{
    const struct op *op = call->op;
    _Alignas(FS_BLOCK) uint8_t fetched[FS_FETCH_MAX_BYTES];
    struct fs_fetch fetch;
    bool is_fetched = fs_fetch_start(call->fs, op->ino, fetched, op->len, op->offset, &fetch) &&
                      fs_fetch_finish(call->fs, &fetch);

    call_bytes(call); /* noise, which shows where the read leaves a byte unset */
    ssize_t got = fs_read(call->fs, op->ino, call->bytes, op->len, op->offset);
    if (is_fetched && got >= 0 &&
        ((uint64_t)got != op->len || memcmp(fetched, call->bytes, got) != 0))
        return -EILSEQ;
    return got;
}

static bool apply_read(struct call *call)
{
    uint64_t len = readable_len(call);
    if ((uint64_t)call->result != len)
        return FAILED(call->why, "gave %" PRId64 " bytes, not %" PRIu64, call->result, len);
    uint8_t *wanted = sure_realloc(NULL, len);
    contents_read(&call->node->contents, wanted, len, call->op->offset);
    bool same = memcmp(wanted, call->bytes, len) == 0;
    free(wanted);
    return same || FAILED(call->why, "gave wrong bytes");
}

const struct op_type op_read = {"read", 8, pick_range, run_read, NULL, apply_read};

/* ---- Sizes and holes ---- */

/* The new size is `offset`. */
static bool pick_truncate(struct op_picker *picker, const struct model *model, struct op *op)
{
    if (one_in(picker, 20))
        op->ino = pick_node(picker, model, 0)->attr.ino;
    else if (pick_range(picker, model, op))
        op->flags = pick_kill_flags(picker);
    op->len = 0;
    return op->ino;
}

static int64_t run_truncate(struct call *call)
{
    const struct op *op = call->op;
    struct fs_attr values = {.size = op->offset};
    return fs_setattr(call->fs, op->ino, &values, FS_SET_SIZE | op->flags, &call->attr);
}

static void check_truncate(struct call *call)
{
    uint32_t mode = call->node->attr.mode;
    refuse_if(call, !S_ISREG(mode), S_ISDIR(mode) ? EISDIR : EINVAL);
    refuse_if_protected(call, call->node, FS_PROTECTION);
}

static bool apply_truncate(struct call *call)
{
    contents_zero(&call->node->contents, call->op->offset, UINT64_MAX);
    call->node->attr.size = call->op->offset;
    kill_privileges(call->node, call->op->flags);
    stamp_modification(call, call->node);
    return true;
}

const struct op_type op_truncate = {"truncate",    7, pick_truncate, run_truncate, check_truncate,
                                    apply_truncate};

static bool pick_fallocate(struct op_picker *picker, const struct model *model, struct op *op)
{
    enum { KEEP = FALLOC_FL_KEEP_SIZE, PUNCH = FALLOC_FL_PUNCH_HOLE, ZERO = FALLOC_FL_ZERO_RANGE };
    static const unsigned modes[] = {
        0, KEEP, ZERO, ZERO | KEEP, PUNCH | KEEP, PUNCH | KEEP, PUNCH | KEEP};
    if (!pick_range(picker, model, op))
        return false;
    op->flags = PICK(picker, modes);
    if (one_in(picker, 3))
        op->len = pick_near(picker, (1 + rng_below(&picker->rng, 5)) * EXTENT_GROUP_BYTES);
    if ((op->flags & PUNCH) && one_in(picker, 6))
        op->len = min_u64(20000 * GIB, FS_SIZE_MAX - op->offset);
    return true;
}

static int64_t run_fallocate(struct call *call)
{
    const struct op *op = call->op;
    return fs_fallocate(call->fs, op->ino, (int)op->flags, op->offset, op->len);
}

static void check_fallocate(struct call *call)
{
    bool zeros = call->op->flags & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE);
    refuse_if_protected(call, call->node, zeros ? FS_PROTECTION : FS_IMMUTABLE);
}

static bool apply_fallocate(struct call *call)
{
    const struct op *op = call->op;
    struct node *file = call->node;
    struct fs_attr attr;
    if (!(op->flags & FALLOC_FL_PUNCH_HOLE) && !fs_getattr(call->fs, op->ino, &attr) &&
        attr.allocated_bytes < op->len)
        return FAILED(call->why, "left only %" PRIu64 " bytes allocated", attr.allocated_bytes);
    if (op->flags & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        contents_zero(&file->contents, op->offset, op->offset + op->len);
    if (!(op->flags & FALLOC_FL_KEEP_SIZE))
        file->attr.size = max_u64(file->attr.size, op->offset + op->len);
    stamp_modification(call, file);
    return true;
}

const struct op_type op_fallocate = {
    "fallocate", 7, pick_fallocate, run_fallocate, check_fallocate, apply_fallocate};

/* ---- Copying and moving ---- */

static bool pick_copy(struct op_picker *picker, const struct model *model, struct op *op)
{
    if (model_data_bytes(model) >= picker->max_data_bytes || !pick_range(picker, model, op))
        return false;
    const struct node *to = pick_node(picker, model, S_IFREG);
    op->to_ino = to->attr.ino;
    op->to_offset = pick_offset(picker, to);
    op->in_one_batch = picker->atomic_only;
    return true;
}

static int64_t run_copy(struct call *call)
{
    const struct op *op = call->op;
    struct fs_copy copy = {op->ino, op->offset, op->to_ino, op->to_offset, op->len};
    return op->in_one_batch ? fs_copy_batch(call->fs, &copy) : fs_copy_range(call->fs, &copy);
}

static void check_copy(struct call *call)
{
    const struct op *op = call->op;
    uint64_t len = readable_len(call);
    bool overlap = op->offset < op->to_offset + len && op->to_offset < op->offset + len;
    refuse_if(call, op->ino == op->to_ino && overlap, EINVAL);
    refuse_if_protected(call, call->to_node, FS_PROTECTION);
}

static bool apply_copy(struct call *call)
{
    uint64_t most = readable_len(call), len = call->result;
    if (len > most || (most && !len))
        return FAILED(call->why, "copied %" PRIu64 " bytes of %" PRIu64, len, most);
    if (len) {
        call_bytes(call);
        contents_read(&call->node->contents, call->bytes, len, call->op->offset);
        store(call, call->to_node, slice_of(call->bytes, len), call->op->to_offset);
    }
    return true;
}

const struct op_type op_copy = {"copy", 4, pick_copy, run_copy, check_copy, apply_copy};

/* A copy that starts near data, between offsets that allow sharing. */
static bool pick_clone(struct op_picker *picker, const struct model *model, struct op *op)
{
    static const uint64_t units[] = {FS_BLOCK, 16 * KIB, 16 * KIB, EXTENT_GROUP_BYTES};
    if (!pick_copy(picker, model, op))
        return false;
    const struct contents *contents = &model_find(model, op->ino)->contents;
    if (!contents->count)
        return false;
    uint64_t unit = PICK(picker, units), within = one_in(picker, 8) ? 100 : 0;
    uint64_t block = contents->blocks[rng_below(&picker->rng, contents->count)].index;
    op->offset = align_down(block * FS_BLOCK, unit) + within;
    op->to_offset = one_in(picker, 3) ? op->offset : align_down(op->to_offset, unit) + within;
    if (one_in(picker, 2))
        op->len = pick_near(picker, (1 + rng_below(&picker->rng, 8)) * 16 * KIB);
    if (model_find(model, op->ino)->attr.size <= FS_BLOCK && op->seed % 2) { /* as cp does */
        op->offset = op->to_offset = 0;
        op->len = FS_BLOCK;
    }
    return true;
}

const struct op_type op_clone = {"clone", 8, pick_clone, run_copy, check_copy, apply_copy};

static bool pick_defrag(struct op_picker *picker, const struct model *model, struct op *op)
{
    const struct node *file = pick_node(picker, model, S_IFREG);
    op->ino = file ? file->attr.ino : 0;
    op->flags = op->seed % 2; /* whether it moves what is shared */
    return file;
}

static int64_t run_defrag(struct call *call)
{
    struct fs_defrag defrag = {.ino = call->op->ino, .moves_shared = call->op->flags};
    int err = 0;
    while (!err && !defrag.finished)
        err = fs_defrag_step(call->fs, &defrag);
    return err;
}

const struct op_type op_defrag = {"defrag", 1, pick_defrag, run_defrag, NULL, NULL};
