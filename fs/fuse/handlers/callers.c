/* A request names its caller's thread, which waits in the kernel until the reply. So the number
 * cannot pass to another thread meanwhile, and the thread cannot change its capabilities. */
#include "fs/fuse/handlers/callers.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "fs/fuse/util/proc.h"

/* ---- Administrators ---- */

/* Returns 0 if /proc does not show the caller under the number that the request has: when it is
 * outside the daemon's PID namespace, or when /proc belongs to another. */
static pid_t thread_of(struct request *req)
{
    return proc_is_own() ? (pid_t)req->header->pid : 0;
}

static uint64_t effective_capabilities(pid_t thread)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, thread};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};

    if (syscall(SYS_capget, &header, sets) != 0)
        return 0;
    return (uint64_t)sets[1].effective << 32 | sets[0].effective;
}

static bool is_effective(pid_t thread, int capability)
{
    return effective_capabilities(thread) >> capability & 1;
}

/* Anyone can have every capability in a user namespace of their own making. */
static bool shares_user_namespace(pid_t thread)
{
    char path[64];
    struct stat own;
    struct stat theirs;

    if (stat("/proc/self/ns/user", &own) != 0)
        return errno == ENOENT; /* the kernel has only the one */
    snprintf(path, sizeof path, "/proc/%d/ns/user", thread);
    return stat(path, &theirs) == 0 && theirs.st_dev == own.st_dev && theirs.st_ino == own.st_ino;
}

bool caller_has_capability(struct request *req, int capability)
{
    pid_t thread = thread_of(req);

    return thread && is_effective(thread, capability) && shares_user_namespace(thread);
}

/* overlayfs makes requests as user 0 from anyone's thread, whose capabilities then say nothing. A
 * daemon that is not root's may not look at root's namespaces. */
bool caller_is_root_with(struct request *req, int capability)
{
    char path[64];
    struct stat process;

    if (req->header->uid != 0)
        return false;
    pid_t thread = thread_of(req);
    snprintf(path, sizeof path, "/proc/%d", thread);
    if (!thread || stat(path, &process) != 0 || process.st_uid != 0)
        return true;
    return is_effective(thread, capability) && (getuid() != 0 || shares_user_namespace(thread));
}

uint64_t callers_pass(struct server *server)
{
    uint64_t none = 0;
    uint64_t drawn;

    if (!server->pass && io_random(server->daemon->io, &drawn, sizeof drawn) == 0)
        atomic_compare_exchange_strong(&server->pass, &none, drawn);
    return server->pass;
}

/* Root can enter a user's private mount only by taking that user's ID. It keeps CAP_SYS_ADMIN, and
 * proves that with the pass. */
static bool is_admin(struct request *req, uint64_t pass)
{
    uid_t uid = req->header->uid;

    if (pass && pass == req->server->pass)
        return uid == 0 || uid == getuid();
    return uid == 0 && caller_has_capability(req, CAP_SYS_ADMIN);
}

/* ---- What the caller has mounted ---- */

static bool is_writable(const struct mount_row *row)
{
    return !((row->flags | row->fs_flags) & MS_RDONLY);
}

/* Whether the caller's table shows this filesystem. An owner must see all of it. For an
 * administrator a bind mount of any part will do, since it could mount the rest. */
static bool has_mount(const struct caller *caller, dev_t device, bool must_be_writable)
{
    const struct mounts *mounts = &caller->mounts;

    for (const struct mount_row *row = mounts->rows; row < mounts->rows + mounts->count; row++)
        if (row->device == device && (!must_be_writable || is_writable(row)) &&
            (caller->is_admin || (mounts_shows_all(row) && !mounts_is_covered(mounts, row))))
            return true;
    return false;
}

int caller_admit(struct request *req, uint64_t pass, struct caller *caller_out)
{
    const struct server *server = req->server;
    pid_t thread = thread_of(req);
    uid_t uid = req->header->uid;

    *caller_out = (struct caller){.is_admin = is_admin(req, pass)};
    if (!caller_out->is_admin && (uid == 0 || uid != getuid()))
        return -EPERM;
    if (thread && mounts_read(thread, &caller_out->mounts, NULL) == -ENOMEM)
        return -ENOMEM;
    if (!has_mount(caller_out, server->mount_dev, false)) {
        caller_release(caller_out);
        if (!caller_out->is_admin)
            return -EPERM;
        if (mounts_read(0, &caller_out->mounts, NULL) == -ENOMEM)
            return -ENOMEM;
    }
    caller_out->may_change =
        !server->config->options.read_only && has_mount(caller_out, server->mount_dev, true);
    return 0;
}

void caller_release(struct caller *caller)
{
    mounts_free(&caller->mounts);
    array_free(&caller->user.groups);
}

/* The path from the root of the filesystem that holds it. Returns false if that is too long. */
static bool locate(const struct mount_row *row, const char *path, char place_out[PATH_MAX])
{
    return snprintf(place_out, PATH_MAX, "%s%s", mounts_shows_all(row) ? "" : row->root,
                    mounts_path_below(path, row->target)) < PATH_MAX;
}

bool caller_shares_place(const struct caller *caller, const struct mounts *own, const char *path)
{
    const struct mount_row *theirs = mounts_holding(&caller->mounts, path);
    const struct mount_row *ours = mounts_holding(own, path);
    char their_place[PATH_MAX];
    char our_place[PATH_MAX];

    return theirs && ours && theirs->device == ours->device && is_writable(theirs) &&
           locate(theirs, path, their_place) && locate(ours, path, our_place) &&
           strcmp(their_place, our_place) == 0;
}

/* ---- Any user ---- */

/* Appends the numbers that follow `label` on its line of a thread's file in /proc. Returns whether
 * there is such a line. */
static bool read_numbers(pid_t thread, const char *file, const char *label,
                         struct number_list *numbers)
{
    char path[96];
    char *line = NULL;
    size_t room = 0;
    bool is_found = false;

    snprintf(path, sizeof path, "/proc/%d/task/%d/%s", thread, thread, file);
    FILE *stream = fopen(path, "re");
    if (!stream)
        return false;
    while (!is_found && getline(&line, &room, stream) > 0)
        is_found = strncmp(line, label, strlen(label)) == 0;
    for (char *at = is_found ? line + strlen(label) : NULL, *end; at; at = end) {
        uint64_t number = strtoull(at, &end, 10);
        if (end == at)
            break;
        array_push(numbers, number);
    }
    free(line);
    fclose(stream);
    return is_found && !numbers->failed;
}

bool caller_is_in_group(struct request *req, gid_t gid)
{
    struct fs_user user = {.gid = req->header->gid};

    if (user.gid != gid)
        read_numbers((pid_t)req->header->pid, "status", "Groups:", &user.groups);
    bool is_in = fs_user_is_in(&user, gid);
    array_free(&user.groups);
    return is_in;
}

/* Takes both numbers from one read, since another thread may replace the descriptor between two. */
static bool read_descriptor(pid_t thread, uint32_t fd, uint64_t *mount_id_out, uint64_t *ino_out)
{
    char path[96];
    char text[256] = "";

    snprintf(path, sizeof path, "/proc/%d/task/%d/fdinfo/%u", thread, thread, fd);
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return false;
    bool is_read = read(file, text, sizeof text - 1) > 0;
    close(file);

    const char *mount_id = strstr(text, "\nmnt_id:"), *ino = strstr(text, "\nino:");
    if (mount_id)
        *mount_id_out = strtoull(strchr(mount_id, ':') + 1, NULL, 10);
    if (ino)
        *ino_out = strtoull(strchr(ino, ':') + 1, NULL, 10);
    return is_read && mount_id;
}

/* The caller may name any of its descriptors here. One of another directory could lend a writable
 * mount to a directory that the caller reaches only through a read-only one, so it does not count.
 * Linux shows a descriptor's inode since 5.14. */
static const struct mount_row *mount_of_descriptor(const struct mounts *mounts, pid_t thread,
                                                   uint32_t fd, dev_t device, uint64_t ino)
{
    const struct mount_row *found = NULL;
    uint64_t mount_id = 0, shown_ino = ino;

    bool is_same = read_descriptor(thread, fd, &mount_id, &shown_ino) && shown_ino == ino;
    for (size_t i = 0; is_same && i < mounts->count; i++)
        if ((uint64_t)mounts->rows[i].id == mount_id && mounts->rows[i].device == device)
            found = &mounts->rows[i];
    return found;
}

/* An administrator who cannot be looked up, or who has taken a user's ID to enter that user's
 * mount, has all rights. */
int caller_admit_user(struct request *req, uint64_t pass, uint32_t fd, struct caller *caller_out)
{
    const struct server *server = req->server;
    struct fs_user *user = &caller_out->user;
    pid_t thread = thread_of(req);

    *caller_out = (struct caller){.is_admin = is_admin(req, pass),
                                  .user = {.uid = req->header->uid, .gid = req->header->gid}};
    if (thread && read_numbers(thread, "status", "Groups:", &user->groups) &&
        mounts_read(thread, &caller_out->mounts, NULL) == 0)
        caller_out->mount = mount_of_descriptor(&caller_out->mounts, thread, fd, server->mount_dev,
                                                req->header->nodeid);
    if (caller_out->mount) {
        user->capabilities = shares_user_namespace(thread) ? effective_capabilities(thread) : 0;
        caller_out->may_change =
            !server->config->options.read_only && is_writable(caller_out->mount);
        return 0;
    }

    bool is_refused = !caller_out->is_admin;
    caller_release(caller_out);
    int err = is_refused ? -EPERM : caller_admit(req, pass, caller_out);
    *user = FS_SUPERUSER;
    return err;
}

bool caller_sees(const struct caller *caller, const char *place, bool wholly)
{
    const struct mounts *mounts = &caller->mounts;
    const struct mount_row *mount = caller->mount;
    char path[2 * PATH_MAX];

    if (caller->is_admin)
        return true;
    const char *rest = mounts_path_below(place, mount->root);
    if (!rest)
        return false;
    bool is_on_root = *rest && strcmp(mount->target, "/") == 0;
    int len = snprintf(path, sizeof path, "%s%s", is_on_root ? "" : mount->target, rest);
    if ((size_t)len >= sizeof path || mounts_holding(mounts, path) != mount)
        return false;
    for (const struct mount_row *row = mounts->rows; row < mounts->rows + mounts->count; row++)
        if (wholly && row != mount && row->parent_id == mount->id &&
            mounts_path_below(row->target, path))
            return false;
    return true;
}
