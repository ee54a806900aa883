/* A clone writes the target's extent groups and the refcounts. In the source it changes only
 * `shared_end`, and it reads no contents. Both files stay locked, so the source's pieces live until
 * their new counts are committed. */
#include "fs/ops/clone.h"

#include "fs/data/content.h"
#include "fs/data/extent_group.h"
#include "fs/data/extent_writer.h"
#include "fs/meta/protect.h"
#include "fs/txn/refcount.h"

enum { AHEAD_LEAST_GROUPS = 512, AHEAD_MOST_GROUPS = 32768 };

struct clone {
    struct inode *from;
    uint64_t next, end; /* block numbers in the source */
    uint64_t shift;     /* to be added for the target's, modulo 2^64 */
    struct extent_writer writer;
};

/* A tiny file that is a piece is shared only whole, and with a file that a write would have given
 * such a piece too. Copying it would cost a read of the log for each. */
static bool shares_tiny_file(const struct fs_copy *copy, const struct inode *from,
                             const struct inode *to)
{
    return !copy->from_offset && !copy->to_offset && copy->len >= from->size && !from->data.len &&
           !to->size && !(to->flags & INODE_PREALLOCATED);
}

/* How much of the range can be shared. A part of a block can be shared only if nothing follows it
 * in either file, and an inline block cannot be. */
static uint64_t shareable_bytes(const struct fs_copy *copy, const struct inode *from,
                                const struct inode *to)
{
    uint64_t left = from->size - min_u64(from->size, copy->from_offset);
    uint64_t len = min_u64(copy->len, left), to_end = copy->to_offset + len;

    if (from->size <= FS_INLINE_MAX || to_end <= FS_INLINE_MAX)
        return shares_tiny_file(copy, from, to) ? len : 0;
    if (from->data.len && copy->from_offset + len > inode_inline_start(from))
        return less_or_zero(inode_inline_start(from), copy->from_offset);
    return len == left && to_end >= to->size ? len : align_down(len, FS_BLOCK);
}

/* A chunk must not cross a multiple of fs_chunk_bytes() in the target. */
static bool fits_target(const struct clone *clone, uint64_t number, const struct block *block)
{
    uint64_t grid = fs_chunk_bytes(clone->writer.txn->fs) / FS_BLOCK;

    return (number - block->chunk.index + clone->shift) % grid + piece_blocks(block) <= grid;
}

/* How many of the `wanted` blocks from the clone's next on can be shared. They must include all
 * that the source has of each of their chunks. */
static size_t count_shareable(const struct clone *clone, const struct extent_group *group,
                              size_t wanted)
{
    unsigned first = clone->next % FS_EXTENT_GROUP_BLOCKS, awaited = 0;
    size_t count = 0;

    for (unsigned i = 0; i < wanted; i++) {
        const struct block *block = &group->blocks[first + i];

        if (block_starts_piece(block) && fits_target(clone, clone->next + i, block))
            awaited |= piece_places(block, first + i);
        if (block->len && !(awaited >> (first + i) & 1))
            break;
        awaited &= ~(1U << (first + i));
        count = awaited ? count : i + 1;
    }
    return count;
}

/* Returns whether the clone can go on into the next extent group. */
static bool clone_group(struct clone *clone, const struct extent_group *group)
{
    const struct block *blocks = &group->blocks[clone->next % FS_EXTENT_GROUP_BLOCKS];
    uint64_t wanted =
        min_u64(clone->end, align_up(clone->next + 1, FS_EXTENT_GROUP_BLOCKS)) - clone->next;
    size_t count = count_shareable(clone, group, wanted);

    refcount_take(clone->writer.txn, clone->from, clone->writer.inode, blocks, count);
    extent_writer_link(&clone->writer, clone->next + clone->shift, blocks, count);
    clone->next += count;
    return count == wanted && !clone->writer.err && !refcount_batch_is_full(clone->writer.txn);
}

/* Stops at an extent group that is all hole, since those are quicker to punch. */
static int clone_groups(struct txn *txn, struct clone *clone)
{
    uint64_t first = clone->next / FS_EXTENT_GROUP_BLOCKS;
    uint64_t end = min_u64(extent_groups_in(clone->end * FS_BLOCK),
                           first + txn->fs->options.eager_delete_groups);
    struct inode source = *clone->from; /* as it is stored, even if it is also the target */
    struct extent_group_walk walk;
    int found;

    extent_group_walk_begin(&walk, txn->fs, &source, first, end);
    while ((found = extent_group_walk_next(&walk)) > 0) {
        if (walk.index != clone->next / FS_EXTENT_GROUP_BLOCKS ||
            inode_hides(&source, walk.index, walk.group.generation) ||
            !clone_group(clone, &walk.group))
            break;
    }
    extent_group_walk_end(&walk);
    return found < 0 ? found : 0;
}

static int clone_in(struct txn *txn, const struct fs_copy *copy, uint64_t *done_out)
{
    uint64_t first = copy->from_offset / FS_BLOCK;
    struct clone clone = {.next = first, .shift = copy->to_offset / FS_BLOCK - first};
    struct inode *to;

    *done_out = 0;
    int err = txn_inode(txn, copy->from_ino, &clone.from) ?: txn_inode(txn, copy->to_ino, &to) ?: protect_check(to, FS_PROTECTION);
    uint64_t len = err ? 0 : shareable_bytes(copy, clone.from, to);
    if (!len)
        return err;

    clone.end = first + blocks_in(len);
    extent_writer_begin(&clone.writer, txn, to);
    err = clone_groups(txn, &clone);
    if (err || clone.next == first)
        return err;
    err = extent_writer_end(&clone.writer);
    *done_out = min_u64((clone.next - first) * FS_BLOCK, len);
    to->size = max_u64(to->size, copy->to_offset + *done_out);
    txn_stamp_modified(txn, to);
    return err;
}

ssize_t clone_some(struct fs *fs, const struct fs_copy *copy)
{
    struct txn txn;
    uint64_t done;
    int err;

    txn_begin(&txn, fs, SPACE_WRITE);
    do
        err = clone_in(&txn, copy, &done);
    while (txn_finish(&txn, &err) == TXN_AGAIN);
    return err ?: (ssize_t)done;
}

void clone_read_ahead(struct fs *fs, const struct fs_copy *copy)
{
    uint64_t first = copy->from_offset / FS_EXTENT_GROUP_BYTES;
    uint64_t count = min_u64(copy->len / FS_EXTENT_GROUP_BYTES, AHEAD_MOST_GROUPS);
    struct key from, to;
    struct kv_iter *iter;
    struct slice key;

    if (count < AHEAD_LEAST_GROUPS ||
        kv_iter_new(fs->kv, key_numbered(&from, copy->from_ino, KEY_EXTENT_GROUP, first),
                    key_numbered(&to, copy->from_ino, KEY_EXTENT_GROUP, first + count), &iter))
        return;
    while (kv_iter_next(iter, &key) > 0)
        continue;
    kv_iter_free(iter);
}
