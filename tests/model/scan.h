/* Reading a real filesystem, through its public calls alone. These return 0, the error of a call
 * that failed, or -EPROTO where answers are wrong; `why` says which. They leave no reference held.
 */
#pragma once

#include "tests/model/model.h"

/* Makes a model of all that lies under the directory `root`. */
int scan_tree(struct fs *fs, uint64_t root, struct model **model_out, struct why *why);

/* Gives model_files_digest() of what the snapshot holds. */
int scan_snapshot(struct fs *fs, const char *name, uint64_t *digest_out, struct why *why);

/* Replaces the model's snapshots with the filesystem's. */
int scan_snapshots(struct fs *fs, struct model *model, struct why *why);

/* Compares one inode, or every one and the snapshots, with the model. */
int scan_compare_node(struct fs *fs, const struct model *model, uint64_t ino, struct why *why);
int scan_compare(struct fs *fs, const struct model *model, struct why *why);
