/* A real mount for a test, in its sandbox. Each call fails the test if its step fails. Paths are
 * relative to the sandbox, so a test stays there, and names files as "mnt/file". */
#pragma once

#include "tests/support/sandbox.h"

#define MOUNTED_LOG "daemon.log" /* all that the daemons have said */

struct mounted {
    const char *store, *dir; /* neither may hold a single quote */
    const char *options;     /* for -o; may be changed between mounts */
    pid_t daemon;            /* 0 while unmounted */
};

/* Skips the test, as sandbox_require() does, if FUSE cannot be used. */
void mounted_require_fuse(void);

/* Makes "store" and mounts it on "mnt". Either string may be empty. */
struct mounted mounted_new(const char *mkfs_arguments, const char *options);

/* Unmounts and checks. Every test ends with it, since only then is the daemon's exit judged. */
void mounted_finish(struct mounted *mount);

void mounted_mount(struct mounted *mount);
void mounted_unmount(struct mounted *mount);

/* Also checks the store in between. */
void mounted_remount(struct mounted *mount);

/* Sends the daemon SIGKILL, and clears the mount point even if files are open. */
void mounted_kill(struct mounted *mount);

/* Waits for a daemon that was told to end in some other way, and returns its status. */
int mounted_wait(struct mounted *mount);

/* fsck must find the unmounted store clean, contents included. */
void mounted_check(const struct mounted *mount);

/* Whether something is mounted on `dir`, served or not. */
bool mounted_on(const char *dir);
