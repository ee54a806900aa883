/* shalefs umount. The kernel does not wait for a FUSE daemon, so this watches the store for the
 * daemon's last word, and reports success only on hearing it. */
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/cli/cli.h"
#include "fs/cli/client.h"
#include "fs/cli/daemons.h"
#include "fs/store.h"

/* Returns its exit code, with what it printed in `said`, or a negative errno. */
static int run_fusermount(const char *dir, bool lazily, char *said, size_t said_size)
{
    char *argv[] = {"fusermount3", lazily ? "-uz" : "-u", "--", (char *)dir, NULL};
    posix_spawn_file_actions_t actions;
    int ends[2];
    pid_t child;
    int status;

    if (pipe2(ends, O_CLOEXEC) != 0)
        return -errno;
    posix_spawn_file_actions_init(&actions);
    int err = -posix_spawn_file_actions_adddup2(&actions, ends[1], STDERR_FILENO);
    if (!err)
        err = -posix_spawnp(&child, argv[0], &actions, NULL, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);
    if (!err && TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) != child)
        err = -errno;
    if (!err && read(ends[0], said, said_size - 1) > 0)
        said[strcspn(said, "\n")] = '\0';
    close(ends[0]);
    if (err)
        return err;
    return WIFEXITED(status) ? WEXITSTATUS(status) : -EINTR;
}

static int unmount(const char *dir, bool lazily, struct why *why)
{
    char said[512] = "";

    int err = umount2(dir, lazily ? MNT_DETACH : 0) ? -errno : 0;
    if (err == -EPERM) {
        err = run_fusermount(dir, lazily, said, sizeof said);
        if (err < 0)
            return why_set(why, err, "cannot run fusermount3: %s; install fuse3", strerror(-err));
        if (err > 0)
            err = strstr(said, strerror(EBUSY)) ? -EBUSY : -EPERM;
    }
    if (err == -EBUSY)
        return why_set(why, err, "%s is busy; end what uses it ('fuser -vm' lists that)", dir);
    if (err)
        return why_set(why, err, "cannot unmount %s: %s", dir, *said ? said : strerror(-err));
    return 0;
}

static int abort_connection(dev_t device)
{
    enum { KERNEL_MINOR_BITS = 20 };
    char path[64];

    snprintf(path, sizeof path, "/sys/fs/fuse/connections/%u/abort",
             major(device) << KERNEL_MINOR_BITS | minor(device));
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    int err = write(fd, "1", 1) == 1 ? 0 : -errno;
    close(fd);
    return err;
}

/* Only root may force an unmount. The mount's owner may end its connection instead. */
static int unmount_by_force(const char *dir, const struct mount_entry *entry, struct why *why)
{
    if (umount2(dir, MNT_FORCE | MNT_DETACH) == 0)
        return 0;
    int err = abort_connection(entry->device);
    if (err)
        return why_set(why, err, "the daemon of %s was killed but cannot end; run this as root",
                       dir);
    return unmount(dir, true, why);
}

static int tell_cleared(const char *dir, int err)
{
    if (!err)
        program_say(PROGRAM, "cleared %s, whose daemon had died", dir);
    return err;
}

struct farewell {
    int sync_err; /* of a commit just before the unmount */
    int watch;    /* for fs/store.h, or negative if the store cannot be seen from here */
};

static int prepare(const char *dir, struct farewell *farewell, struct why *why)
{
    struct client client;
    char store[PATH_MAX];

    int err = client_connect(&client, dir, "unmount", why);
    if (err)
        return err;
    farewell->sync_err = fsync(client.fd) ? -errno : 0;
    err = client_store_path(&client, store, why)
              ?: client_ask(&client, (struct control_request){.command = CONTROL_MAY_UNMOUNT}, why);
    close(client.fd);
    if (!err)
        farewell->watch = store_watch(store);
    return err;
}

static int await_daemon(const char *dir, const struct farewell *farewell, struct why *why)
{
    int err = farewell->watch >= 0 ? store_await_end(farewell->watch) : 0;

    if (err == -EIO || farewell->sync_err)
        return why_set(why, -EIO,
                       "unmounted %s, but its last commit failed and recent changes may be lost; "
                       "see the daemon's log, and run fsck.shalefs",
                       dir);
    if (err)
        return why_set(why, err,
                       "unmounted %s, but its store is still mounted elsewhere; unmount that too",
                       dir);
    if (farewell->watch < 0)
        program_say(PROGRAM, "unmounted %s, but cannot see its store to wait for the daemon", dir);
    return 0;
}

static int unmount_and_wait(const char *dir, struct why *why)
{
    struct farewell farewell = {.watch = -1};
    struct mount_entry entry;

    int err = client_describe(dir, &entry, why);
    if (err)
        return err;
    /* Only a writable mount is sure to be its store's only one. */
    if (entry.is_shalefs && entry.path_is_root && entry.is_writable &&
        daemons_is_one_stuck(entry.source))
        return tell_cleared(dir, unmount_by_force(dir, &entry, why));

    err = client_find(dir, true, why);
    if (err)
        return err;

    err = prepare(dir, &farewell, why);
    if (err == -EBUSY)
        return err;
    if (err == -EMEDIUMTYPE) /* a snapshot has nothing to commit, and its daemon goes on */
        return unmount(dir, false, why);
    if (err == -ENOTCONN || err == -ECONNABORTED)
        return tell_cleared(dir, unmount(dir, true, why));
    err = unmount(dir, false, why);
    return err ? err : await_daemon(dir, &farewell, why);
}

int cli_umount(const struct invocation *invocation)
{
    struct why why;
    return cli_exit_code(unmount_and_wait(invocation->operands[0], &why), &why);
}
