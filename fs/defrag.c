/* Rewriting a scattered file, a piece at a time. A piece is read and written again under the
 * inode's lock, so no write can slip in between. */
#include <stdlib.h>

#include "fs/content.h"
#include "fs/edit.h"
#include "fs/upkeep.h"
#include "fs/window.h"

enum {
    NEAR_BYTES = 4 * FS_BLOCK, /* a gap that the log's own headers and batches may make */
    JUMPS_ALLOWED = 2,         /* a piece that was written in order may cross segments */
};

struct piece {
    uint8_t *buffer;
    uint64_t end, rewritten_bytes;
    bool is_last;
};

static bool is_scattered(const struct block_map *map)
{
    vlog_addr expected = 0;
    unsigned jumps = 0;

    for (size_t i = 0; i < map->count; i++) {
        const struct block *block = &map->blocks[i];
        if (block->len != FS_BLOCK)
            continue;
        jumps += expected && (block->addr < expected || block->addr > expected + NEAR_BYTES);
        expected = block->addr + FS_BLOCK;
    }
    return jumps > JUMPS_ALLOWED;
}

/* Writes each run of blocks anew, with the lengths that they had. */
static int rewrite(struct txn *txn, struct inode *inode, const struct block_map *map,
                   struct piece *piece)
{
    struct edit edit;
    size_t first = 0;

    edit_begin(&edit, txn, inode);
    for (size_t i = 0; i < map->count; i++) {
        if (map->blocks[i].len == FS_BLOCK && i + 1 < map->count)
            continue;
        size_t len = (i - first) * FS_BLOCK + map->blocks[i].len;
        edit_put(&edit, map->first + first, slice_of(piece->buffer + first * FS_BLOCK, len));
        piece->rewritten_bytes += len;
        first = i + 1;
    }
    return edit_end(&edit);
}

static int defrag_in(struct txn *txn, const struct fs_defrag *defrag, struct piece *piece)
{
    struct block_map map;
    struct inode *inode;
    uint64_t start;
    int err = txn_inode(txn, defrag->ino, &inode) ?: file_check(inode);

    piece->rewritten_bytes = 0;
    piece->end = defrag->offset;
    piece->is_last = true;
    if (err || inode->size <= max_u64(defrag->offset, FS_INLINE_MAX))
        return err;
    err = content_find(txn->fs, inode, true, defrag->offset, inode->size, &start);
    if (err || start == inode->size)
        return err;

    start = align_down(start, FS_WINDOW);
    size_t len = min_u64(inode->size - start, fs_max_write(txn->fs));
    piece->end = start + len;
    piece->is_last = piece->end == inode->size;
    err = block_map_load(txn->fs, inode, start, len, &map);
    if (err || !is_scattered(&map))
        return err;
    return block_map_read(txn->fs, &map, piece->buffer, len, start)
               ?: rewrite(txn, inode, &map, piece);
}

int fs_defrag_step(struct fs *fs, struct fs_defrag *defrag)
{
    struct piece piece = {.buffer = io_alloc(fs_max_write(fs))};
    struct txn txn;
    int err;

    if (!piece.buffer)
        return -ENOMEM;
    txn_begin(&txn, fs, SPACE_WRITE);
    do
        err = defrag_in(&txn, defrag, &piece);
    while (txn_finish(&txn, &err) == TXN_AGAIN);
    free(piece.buffer);
    if (err)
        return err;
    defrag->offset = piece.end;
    defrag->rewritten_bytes += piece.rewritten_bytes;
    defrag->finished = piece.is_last;
    return 0;
}
