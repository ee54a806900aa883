/* libfuse makes the mount, through fusermount3 if the daemon is not root's, and does nothing else:
 * it is given no handlers and sees no request. This file also tunes the mount's settings in
 * /sys. */
#include "fs/fuse/mount/session.h"

#define FUSE_USE_VERSION 35

#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fs/fuse/unmount.h"
#include "fs/fuse/util/loop.h"
#include "fs/fuse/util/memory_budget.h"

/* ---- Mounting ---- */

static int check_device(struct why *why)
{
    int device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    if (device >= 0) {
        close(device);
        return 0;
    }
    if (errno == EACCES || errno == EPERM)
        return why_set(why, -errno, "no access to /dev/fuse; ask for it to be granted");
    return why_set(why, -errno,
                   "no FUSE device (/dev/fuse: %s); run 'modprobe fuse', or give the container "
                   "'--device /dev/fuse'",
                   strerror(errno));
}

/* libfuse and fusermount3 explain a failure only on stderr, so that is borrowed for the call. */
static int mount_and_explain(struct server *server, struct why *why)
{
    char said[512] = "";
    int capture = memfd_create("stderr", MFD_CLOEXEC);
    int saved = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);
    bool capturing = capture >= 0 && saved >= 0 && dup2(capture, STDERR_FILENO) >= 0;

    int failed = fuse_session_mount(server->session, server->config->dir);

    if (capturing) {
        dup2(saved, STDERR_FILENO);
        if (pread(capture, said, sizeof said - 1, 0) > 0)
            said[strcspn(said, "\n")] = '\0';
    }
    if (capture >= 0)
        close(capture);
    if (saved >= 0)
        close(saved);
    if (failed)
        return why_set(why, -EPERM, "cannot mount: %s", *said ? said : "is fuse3 installed?");
    if (*said)
        msg_send(&server->config->messages, MSG_WARNING, "%s", said);
    return 0;
}

static int mount_from(struct server *server, const char *source, struct why *why)
{
    struct fuse_lowlevel_ops ops = {0};
    struct buf options = {0};

    daemon_options_for_libfuse(&server->config->options, source, &options);
    char *argv[] = {"shalefs", (char *)options.data, NULL};
    struct fuse_args args = FUSE_ARGS_INIT(2, argv);
    server->session = options.failed ? NULL : fuse_session_new(&args, &ops, sizeof ops, NULL);
    fuse_opt_free_args(&args);
    buf_free(&options);
    if (!server->session)
        return why_set(why, -ENOMEM, "cannot start a FUSE session");

    int err = mount_and_explain(server, why);
    if (err)
        fuse_session_destroy(server->session);
    return err;
}

/* The st_dev of a path, found without a request to the daemon. Returns 0 if it cannot tell. */
static dev_t dev_at(const char *path)
{
    struct statx stat;

    if (statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &stat) != 0)
        return 0;
    return makedev(stat.stx_dev_major, stat.stx_dev_minor);
}

/* libfuse knows neither of these flags, so they are added before the mount answers anyone. */
static int add_flags(const struct daemon_config *config, struct why *why)
{
    const struct mount_options *options = &config->options;
    bool has_any = options->nosymfollow || (options->nodiratime && geteuid() == 0);
    unsigned long flags = MS_REMOUNT | MS_BIND | daemon_options_flags(options);

    if (has_any && mount(NULL, config->dir, NULL, flags, NULL) != 0)
        return why_set(why, -errno, "cannot set %s: %s; mount without it",
                       options->nosymfollow ? "nosymfollow" : "nodiratime", strerror(errno));
    return 0;
}

int session_mount(struct server *server, struct why *why)
{
    const struct daemon_config *config = server->config;
    struct loop loop = {.fd = -1};

    int err = check_device(why);
    if (!err && config->options.blkdev)
        err = loop_attach(config->store, &loop, why);
    if (err)
        return err;

    err = mount_from(server, config->options.blkdev ? loop.path : config->store, why);
    if (loop.fd >= 0)
        close(loop.fd);
    if (err)
        return err;
    server->device = fuse_session_fd(server->session);
    server->mount_dev = dev_at(config->dir);
    err = add_flags(config, why);
    if (err)
        session_end(server);
    return err;
}

bool session_is_connected(const struct server *server)
{
    struct pollfd device = {.fd = server->device};

    return poll(&device, 1, 0) != 1;
}

const char *session_store_path(const struct server *live, char room[PATH_MAX])
{
    char link[64];

    snprintf(link, sizeof link, "/proc/self/fd/%d", live->daemon->store_dir);
    ssize_t len = readlink(link, room, PATH_MAX);
    if (len <= 0 || len == PATH_MAX)
        return live->config->store;
    room[len] = '\0';
    return room;
}

const char *session_mount_point(const struct server *server, char room[PATH_MAX])
{
    struct mounts mounts;

    mounts_read(0, &mounts, NULL);
    const struct mount_row *row = mounts_of_device(&mounts, server->mount_dev);
    bool found = row && snprintf(room, PATH_MAX, "%s", row->target) < PATH_MAX;
    mounts_free(&mounts);
    return found ? room : server->config->dir;
}

int session_open_root(const struct server *server)
{
    char room[PATH_MAX];

    int found = unmount_find_root(session_mount_point(server, room), server->mount_dev);
    if (found < 0)
        return found;
    int root = openat(found, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int err = root < 0 ? -errno : 0;
    close(found);
    return err ?: root;
}

/* libfuse would unmount the path that it mounted on, where another mount may be by now. It leaves
 * the path alone if polling its device gives an error, so a broken pipe takes the device's place.
 */
static void disconnect(struct server *server)
{
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) == 0) {
        close(ends[0]);
        dup3(ends[1], server->device, O_CLOEXEC);
        close(ends[1]);
        fuse_session_unmount(server->session);
    }
    fuse_session_destroy(server->session);
}

static void unmount_from(const struct server *server, const char *dir)
{
    struct why why;

    int root = unmount_find_root(dir, server->mount_dev);
    if (root >= 0 && unmount_root(root, dir, &why) != 0)
        msg_send(&server->config->messages, MSG_WARNING, "%s", why.text);
}

/* The mount may have been moved or bound elsewhere, and a directory above it renamed. Once the
 * kernel has ended the connection, the device number may be another mount's. */
void session_end(struct server *server)
{
    bool was_connected = session_is_connected(server);
    struct mounts mounts = {0};

    bool lacks_table = was_connected && mounts_read(0, &mounts, NULL) != 0;
    disconnect(server); /* first, since unmounting may wait for an answer */
    if (lacks_table)
        unmount_from(server, server->config->dir);
    for (size_t i = mounts.count; i-- > 0;)
        if (mounts.rows[i].device == server->mount_dev)
            unmount_from(server, mounts.rows[i].target);
    mounts_free(&mounts);
}

/* ---- Starting ---- */

/* Changes a setting of the mount's page cache. Only root may, and the mount works without, so a
 * failure is ignored. */
static void set_bdi(const struct server *server, const char *name, uint64_t value)
{
    char path[128];

    snprintf(path, sizeof path, "/sys/class/bdi/%u:%u%s/%s", major(server->mount_dev),
             minor(server->mount_dev), server->config->options.blkdev ? "-fuseblk" : "", name);
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd >= 0) {
        dprintf(fd, "%" PRIu64, value);
        close(fd);
    }
}

int session_start(struct server *server, struct why *why)
{
    int err = terms_agree(server, why);
    if (err)
        return err;
    if (fcntl(server->device, F_SETFL, O_NONBLOCK) != 0)
        return why_set(why, -errno, "cannot poll /dev/fuse: %s", strerror(errno));

    /* The kernel gives FUSE 128 KiB of read-ahead. */
    set_bdi(server, "read_ahead_kb", 4096);
    if (server->is_snapshot)
        return 0; /* it must not take a share of the machine's dirty pages */

    /* The kernel writes pages back first come, first served. If no more are dirty than the workers
     * can take in at once, a small write never queues behind a burst. min_bytes grants the mount
     * that much from the start. */
    uint64_t threads = daemon_budget_of(server->config->options.memory_bytes).threads;
    uint64_t dirty_bytes = (threads - threads / 4) * REQUEST_MAX_BYTES;
    set_bdi(server, "max_bytes", dirty_bytes);
    set_bdi(server, "min_bytes", dirty_bytes);
    return 0;
}
