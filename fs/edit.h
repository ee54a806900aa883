/* Inside fs: changing a file's blocks within a transaction. Since the batch cannot be read back, an
 * edit visits blocks in rising order, each at most once, and a transaction makes one edit.
 *
 * An error sticks: later calls do nothing, and edit_end() returns it. */
#pragma once

#include "fs/txn.h"

struct edit {
    struct txn *txn;
    struct inode *inode;
    int err;

    /* Private. */
    uint64_t index; /* of the open window, or FS_WINDOW_END */
    struct window window;
    bool is_changed;
};

/* Contents that were inline become block 0, so begin only if the file is or will be too large for
 * that. The inode's size is to be changed after the end. */
void edit_begin(struct edit *edit, struct txn *txn, struct inode *inode);
int edit_end(struct edit *edit);

/* Replaces the blocks from `number` on with `bytes`, which must last until the commit. */
void edit_put(struct edit *edit, uint64_t number, struct slice bytes);

/* Sets bytes [from, to) of one block, to zeros if `bytes` is NULL, and keeps the rest. */
void edit_patch(struct edit *edit, uint64_t number, size_t from, size_t to, const uint8_t *bytes);

/* Makes blocks [first, end) holes. */
void edit_punch(struct edit *edit, uint64_t first, uint64_t end);
