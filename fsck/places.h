/* Where a window's blocks lie in the log, and whether the log has a place for them. */
#pragma once

#include "fsck/checker.h"

/* Finds the first run of blocks from `*next` on that follow one another in the file and in the log,
 * and moves `*next` past it. Returns false if there is none. */
bool places_next_run(const struct window *window, unsigned *next, struct vlog_range *run_out);

/* Sets bit n of `*missing_out` if no file of the log holds block n. */
int places_find_missing(struct fsck *fsck, const struct window *window, unsigned *missing_out);
