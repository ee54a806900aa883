/* What the daemon learns of other threads from /proc. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* Whether /proc numbers threads as the daemon and its requests do. It does not if it belongs to
 * another PID namespace. */
bool proc_is_own(void);

/* Returns the core on which a thread last ran, or -1. It waits while that thread is in execve. */
int proc_core_of(pid_t thread);
