/* Reading a real filesystem, through fs/fs.h alone. These return 0, the error of a call that
 * failed, or -EPROTO where answers are wrong; `why` says which. They leave no reference held. */
#pragma once

#include "tests/model/model.h"

/* Makes a model of all that lies under the directory `root`. */
int scan_tree(struct fs *fs, uint64_t root, struct model **model_out, struct why *why);

/* Compares one inode, or every one, with the model. */
int scan_compare_node(struct fs *fs, const struct model *model, uint64_t ino, struct why *why);
int scan_compare(struct fs *fs, const struct model *model, struct why *why);
