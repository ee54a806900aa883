/* Where a mount may go. Paths are absolute and without symbolic links, unless they are `given`. */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "base/msg.h"

/* Whether `inner` is `outer` or lies below it, or below a bind mount of it. */
bool paths_is_within(const char *inner, const char *outer);

/* Whether `path`, or any directory above it, is on that device. */
bool paths_crosses_device(const char *path, dev_t device);

/* Refuses what is no directory, lies in the store, or would hide it. */
int paths_resolve_mount_point(const char *store, const char *given, char resolved[PATH_MAX],
                              struct why *why);
