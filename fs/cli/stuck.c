/* A slow or stopped daemon must never be taken for a killed one, since clearing its mount would
 * lose dirty pages. So no time-out decides: a thread must have SIGKILL pending, which any fatal
 * signal causes, and hold both the FUSE device and the store. */
#include "fs/cli/stuck.h"

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* A descriptor may lead into the very mount that hangs, so its attributes are not refreshed. */
static bool identify(const char *path, struct statx *stat_out)
{
    return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_INO, stat_out) == 0;
}

static bool is_same_file(const struct statx *a, const struct statx *b)
{
    return a->stx_ino == b->stx_ino && a->stx_dev_major == b->stx_dev_major &&
           a->stx_dev_minor == b->stx_dev_minor;
}

static bool is_killed(const char *task)
{
    static const char field[] = "SigPnd:";
    char path[PATH_MAX];
    char line[128];
    bool killed = false;

    snprintf(path, sizeof path, "%s/status", task);
    FILE *status = fopen(path, "re");
    if (!status)
        return false;
    while (fgets(line, sizeof line, status))
        if (strncmp(line, field, strlen(field)) == 0)
            killed = strtoull(line + strlen(field), NULL, 16) >> (SIGKILL - 1) & 1;
    fclose(status);
    return killed;
}

static bool holds(const char *task, const char *path)
{
    char pattern[PATH_MAX];
    struct statx wanted;
    struct statx held;
    glob_t descriptors;
    bool found = false;

    snprintf(pattern, sizeof pattern, "%s/fd/*", task);
    if (!identify(path, &wanted) || glob(pattern, GLOB_NOSORT, NULL, &descriptors) != 0)
        return false;
    for (size_t i = 0; !found && i < descriptors.gl_pathc; i++)
        found = identify(descriptors.gl_pathv[i], &held) && is_same_file(&held, &wanted);
    globfree(&descriptors);
    return found;
}

bool stuck_on_store(const char *store)
{
    glob_t tasks;
    bool found = false;

    if (glob("/proc/[0-9]*/task/*", GLOB_NOSORT, NULL, &tasks) != 0)
        return false;
    for (size_t i = 0; !found && i < tasks.gl_pathc; i++) {
        const char *task = tasks.gl_pathv[i];
        found = is_killed(task) && holds(task, "/dev/fuse") && holds(task, store);
    }
    globfree(&tasks);
    return found;
}
