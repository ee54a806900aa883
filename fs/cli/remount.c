/* shalefs mount -o remount. It changes only what the kernel enforces: whether the mount is
 * read-only, and suid, dev and exec. The daemon goes on as it began. */
#include <errno.h>
#include <sys/mount.h>
#include <unistd.h>

#include "fs/cli/cli.h"
#include "fs/cli/client.h"

/* An option that is left out looks like its default, so only the others can be refused. */
static int check_traits(uint64_t traits, const struct mount_options *options, struct why *why)
{
    uint64_t lacking = daemon_traits(options) & ~traits;

    if (lacking & DAEMON_WRITES)
        return why_set(why, -EROFS, "the store was opened read-only; unmount and mount it again");
    if (lacking)
        return why_set(why, -EINVAL,
                       "remount changes only ro, suid, dev and exec; unmount and mount again");
    return 0;
}

static unsigned long flags_of(uint64_t traits, const struct mount_options *options)
{
    return MS_REMOUNT | (options->read_only ? MS_RDONLY : 0UL) | (options->suid ? 0UL : MS_NOSUID) |
           (options->dev ? 0UL : MS_NODEV) | (options->noexec ? MS_NOEXEC : 0UL) |
           (traits & DAEMON_SYNC ? MS_SYNCHRONOUS : 0UL);
}

static int remount(int fd, const char *dir, const struct mount_options *options, struct why *why)
{
    struct control_request request = {.command = CONTROL_TRAITS};
    struct control_message message;
    struct control_reply reply;

    int err = client_call(fd, request, &message, &reply);
    if (err)
        return client_explain("remount", dir, err, why);
    if (options->memory_bytes && options->memory_bytes != reply.total)
        return why_set(why, -EINVAL, "remount cannot change memory; unmount and mount again");
    if (options->io_limit && options->io_limit != reply.cursor)
        return why_set(why, -EINVAL, "remount cannot change io_limit; unmount and mount again");
    err = check_traits(reply.done, options, why);
    if (err)
        return err;

    if (mount(NULL, dir, NULL, flags_of(reply.done, options), NULL) != 0)
        return why_set(why, -errno, "cannot remount %s: %s", dir,
                       errno == EBUSY ? "a file is open for writing; close it" : strerror(errno));

    /* Whoever makes a filesystem read-only may be about to cut the power. */
    return fsync(fd) ? client_explain("sync", dir, -errno, why) : 0;
}

int cli_remount(const struct invocation *invocation)
{
    const char *dir = invocation->operands[1];
    struct why why;

    int fd = client_find(dir, true, &why) ?: client_open(dir, &why);
    if (fd < 0)
        return cli_exit_code(fd, &why);
    int err = remount(fd, dir, &invocation->options, &why);
    close(fd);
    return cli_exit_code(err, &why);
}
