/* Inside fs: how many references the caller holds on each inode. The kernel may hold millions, so
 * this is all that is kept for one: under 32 bytes. Thread-safe. */
#pragma once

#include "base/slice.h"

struct refs;

struct refs *refs_new(void); /* NULL if out of memory */
void refs_free(struct refs *refs);

/* Returns 0 or -ENOMEM. */
int refs_take(struct refs *refs, uint64_t ino);

/* Returns true if these were the last references on an inode that was marked. */
bool refs_drop(struct refs *refs, uint64_t ino, uint64_t count);

bool refs_held(struct refs *refs, uint64_t ino);

/* Marks an inode that is losing its last link. Returns false if it has no references. */
bool refs_mark(struct refs *refs, uint64_t ino);
