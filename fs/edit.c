#include "fs/edit.h"

#include "base/checksum.h"
#include "fs/cut.h"
#include "fs/window.h"

void edit_begin(struct edit *edit, struct txn *txn, struct inode *inode)
{
    edit->txn = txn;
    edit->inode = inode;
    edit->err = 0;
    edit->index = FS_WINDOW_END;
    edit->is_changed = false;
}

static void close_window(struct edit *edit)
{
    if (edit->is_changed && !edit->err)
        window_put(&edit->txn->batch, edit->inode->ino, edit->index, &edit->window);
    edit->is_changed = false;
}

static void clear_blocks(struct edit *edit, struct block *blocks, size_t count)
{
    uint64_t before = edit->inode->blocks;

    cut_blocks(edit->txn, edit->inode, blocks, count);
    edit->is_changed |= edit->inode->blocks != before;
}

/* Opens the block's window and returns its place there, or NULL after an error. What a cut hid in
 * that window goes now, since the window's new generation would bring it back. */
static struct block *open_block(struct edit *edit, uint64_t number)
{
    uint64_t index = number / FS_WINDOW_BLOCKS;

    if (!edit->err && index != edit->index) {
        close_window(edit);
        edit->index = index;
        edit->err = window_load(edit->txn->fs, edit->inode, index, &edit->window);
        if (!edit->err && inode_hides(edit->inode, index, edit->window.generation))
            clear_blocks(edit, edit->window.blocks, FS_WINDOW_BLOCKS);
        edit->window.generation = edit->inode->generation;
    }
    return edit->err ? NULL : &edit->window.blocks[number % FS_WINDOW_BLOCKS];
}

static uint64_t left_in_window(uint64_t number)
{
    return FS_WINDOW_BLOCKS - number % FS_WINDOW_BLOCKS;
}

/* `bytes` is whole blocks, or a part of one: the log aligns the first kind and packs the second. */
static void put_blob(struct edit *edit, uint64_t number, struct slice bytes)
{
    unsigned blob = bytes.len ? kv_batch_add_blob(&edit->txn->batch, bytes) : 0;

    for (size_t at = 0; at < bytes.len;) {
        struct block *blocks = open_block(edit, number);
        size_t count = min_u64(blocks_in(bytes.len - at), left_in_window(number));
        if (!blocks)
            return;
        clear_blocks(edit, blocks, count);
        for (size_t i = 0; i < count; i++, at += FS_BLOCK) {
            struct slice part = slice_of(bytes.data + at, min_u64(bytes.len - at, FS_BLOCK));
            blocks[i] = (struct block){at, (uint32_t)part.len, checksum32(part), blob + 1};
        }
        edit->inode->blocks += count;
        edit->is_changed = true;
        number += count;
    }
}

/* Before the edit passes block 0, what was inline must move there. */
static void spill_inline(struct edit *edit)
{
    put_blob(edit, 0, edit->inode->data);
    edit->inode->data.len = 0;
}

/* For an edit of whole blocks from `number` on. */
static void spill_or_drop_inline(struct edit *edit, uint64_t number)
{
    if (number)
        spill_inline(edit);
    edit->inode->data.len = 0;
}

int edit_end(struct edit *edit)
{
    spill_inline(edit);
    close_window(edit);
    return edit->err;
}

void edit_put(struct edit *edit, uint64_t number, struct slice bytes)
{
    size_t whole = align_down(bytes.len, FS_BLOCK);

    if (!bytes.len)
        return;
    spill_or_drop_inline(edit, number);
    put_blob(edit, number, slice_of(bytes.data, whole));
    put_blob(edit, number + whole / FS_BLOCK, slice_of(bytes.data + whole, bytes.len - whole));
}

void edit_patch(struct edit *edit, uint64_t number, size_t from, size_t to, const uint8_t *bytes)
{
    if (number)
        spill_inline(edit);
    struct block *block = open_block(edit, number);
    if (!block)
        return;
    struct slice was_inline = edit->inode->data;
    size_t old_len = was_inline.len ?: block->len;
    if (!bytes && from >= old_len)
        return;
    if (!from && to >= old_len) { /* nothing is kept, so nothing is read */
        clear_blocks(edit, block, 1);
        edit->inode->data.len = 0;
        put_blob(edit, number, slice_of(bytes, bytes ? to : 0));
        return;
    }

    uint8_t *merged = txn_scratch(edit->txn);
    edit->err = block_read(edit->txn->fs, edit->inode->ino, number, block, merged);
    if (was_inline.len)
        memcpy(merged, was_inline.data, was_inline.len);
    if (bytes)
        memcpy(merged + from, bytes, to - from);
    else
        memset(merged + from, 0, to - from);
    edit_put(edit, number, slice_of(merged, !bytes && to >= old_len ? from : max_u64(old_len, to)));
}

static void punch_within_window(struct edit *edit, uint64_t first, uint64_t end)
{
    struct block *blocks = first < end ? open_block(edit, first) : NULL;

    if (blocks)
        clear_blocks(edit, blocks, end - first);
}

void edit_punch(struct edit *edit, uint64_t first, uint64_t end)
{
    uint64_t whole_first = min_u64(align_up(first, FS_WINDOW_BLOCKS), end);
    uint64_t whole_end = max_u64(align_down(end, FS_WINDOW_BLOCKS), whole_first);

    if (first >= end)
        return;
    spill_or_drop_inline(edit, first);
    punch_within_window(edit, first, whole_first);
    if (!edit->err && whole_first < whole_end)
        edit->err = cut_windows(edit->txn, edit->inode, whole_first / FS_WINDOW_BLOCKS,
                                whole_end / FS_WINDOW_BLOCKS);
    punch_within_window(edit, whole_end, end);
}
