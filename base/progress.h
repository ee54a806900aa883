/* One line of progress on stderr, redrawn a few times a second. Silent unless that is a terminal.
 */
#pragma once

#include "base/slice.h"

struct progress {
    bool on_terminal, drawn;
    uint64_t drawn_at_ns;
};

void progress_init(struct progress *progress);

/* `total` is 0 if it is not known. */
void progress_show(struct progress *progress, const char *stage, uint64_t done, uint64_t total);

/* Wipes the line: call it before printing anything else, and at the end. */
void progress_clear(struct progress *progress);
