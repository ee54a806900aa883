/* The paths that differ between two states of a filesystem, found without reading any contents.
 *
 * A path is changed if it now leads to another inode of the same type, or if its mode, owner or
 * extended attributes differ; and, unless it is a directory, if its size, mtime or contents do. One
 * whose type differs is removed and added. So is one that was renamed, with all below it. */
#pragma once

#include "fs/fs.h"

enum fs_change_kind { FS_ADDED, FS_CHANGED, FS_REMOVED, FS_CHANGE_KINDS };

struct fs_change {
    enum fs_change_kind kind;
    uint32_t type;     /* S_IFREG and so on */
    struct slice path; /* such as "/" or "/a/b" */
};

/* Its memory follows the depth of the tree alone. Between steps it holds nothing of the store. */
struct fs_diff;

struct fs_diff *fs_diff_new(void);       /* NULL if memory runs out */
void fs_diff_free(struct fs_diff *diff); /* takes NULL */

struct fs_diff_step {
    struct fs *from, *to; /* of one store: snapshots in either order, or the present */
    size_t max_keys;      /* about how many one step looks at; not 0 */
    void (*found)(void *context, const struct fs_change *change);
    void *context;
};

/* Reports the next changes: a directory before what it holds, and names in the order of their
 * bytes. What happens to the present meanwhile may or may not show. Returns 1 while there is more,
 * 0 at the end, and -ESTALE if the states are not those of the first step. An error is final. */
int fs_diff_step(struct fs_diff *diff, const struct fs_diff_step *step);
