/* Inside fs: giving a window's new blocks their places in the log, compressed if that pays. */
#pragma once

#include "fs/chunk.h"
#include "fs/txn.h"

/* A window on its way to being stored. */
struct draft {
    struct window window;
    /* The bytes, lasting until the commit, of each block that so far has only a length. */
    const uint8_t *fresh[FS_WINDOW_BLOCKS];
    enum fs_codec codec;
    const struct ready_chunks *ready; /* under that codec; or NULL */
};

/* Adds the fresh blocks to the batch and the inode's count, and completes the window. */
int stow_fresh(struct txn *txn, struct inode *inode, struct draft *draft);
