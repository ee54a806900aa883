/* What every program owes to bad input. */
#pragma once

#include "tests/support/mounted.h"

/* The command must fail with one line on stderr that holds `cause` and then a way out, and must
 * leave `watched`, a path that need not exist, as it was. Returns the exit code. */
int assert_refused(const char *watched, const char *cause, const char *command);

/* Rewrites the superblocks of "store" as the next version of the format. */
void make_store_newer(void);
