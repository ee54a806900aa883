/* The daemon runs in the foreground as the test's child, so that its exit code can be seen. */
#include "tests/support/mounted.h"

#include <criterion/criterion.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

static void fail_with_log(const char *what)
{
    cr_assert_fail("%s:\n%s", what, sh("tail -n 40 " MOUNTED_LOG).out);
}

void mounted_require_fuse(void)
{
    sandbox_enter();
    int device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    sandbox_require(device >= 0, "access to /dev/fuse");
    close(device);
    if (geteuid() != 0)
        sandbox_require_program("fusermount3");
}

bool mounted_on(const char *dir)
{
    struct statx stat;
    return statx(AT_FDCWD, dir, AT_STATX_DONT_SYNC, 0, &stat) == 0 &&
           (stat.stx_attributes & STATX_ATTR_MOUNT_ROOT);
}

struct mounted mounted_new(const char *mkfs_arguments, const char *options)
{
    struct mounted mount = {.store = "store", .dir = "mnt", .options = options};

    mounted_require_fuse();
    sh_ok("mkdir -p mnt; mkfs.shalefs %s store", mkfs_arguments);
    mounted_mount(&mount);
    return mount;
}

void mounted_mount(struct mounted *mount)
{
    struct statx root;

    mount->daemon = sh_start(MOUNTED_LOG, "exec shalefs mount -f -o '%s' '%s' '%s'", mount->options,
                             mount->store, mount->dir);
    while (!mounted_on(mount->dir) && !sh_has_ended(mount->daemon))
        usleep(1000);

    /* This waits until the daemon serves, or gives up. */
    if (statx(AT_FDCWD, mount->dir, AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, &root) != 0 ||
        !mounted_on(mount->dir)) {
        mounted_wait(mount);
        fail_with_log("the mount failed");
    }
}

int mounted_wait(struct mounted *mount)
{
    cr_assert_gt(mount->daemon, 0, "no daemon is running");
    int status = sh_wait(mount->daemon);
    mount->daemon = 0;
    return status;
}

void mounted_unmount(struct mounted *mount)
{
    struct outcome unmount = sh("shalefs umount '%s'", mount->dir);
    if (unmount.status != 0)
        fail_with_log(unmount.err);
    if (mounted_wait(mount) != 0)
        fail_with_log("the daemon ended badly");
}

void mounted_check(const struct mounted *mount)
{
    sh_ok("fsck.shalefs -n --data '%s'", mount->store);
}

void mounted_remount(struct mounted *mount)
{
    mounted_unmount(mount);
    mounted_check(mount);
    mounted_mount(mount);
}

void mounted_kill(struct mounted *mount)
{
    cr_assert_gt(mount->daemon, 0, "no daemon is running");
    cr_assert_eq(kill(mount->daemon, SIGKILL), 0);

    /* Forcing frees a thread of the daemon that was itself waiting on the kernel. */
    if (umount2(mount->dir, MNT_FORCE | MNT_DETACH) != 0)
        sh_ok("fusermount3 -uz '%s'", mount->dir);
    if (mounted_wait(mount) != 128 + SIGKILL)
        fail_with_log("the daemon had ended before it was killed");
}

void mounted_finish(struct mounted *mount)
{
    if (mount->daemon)
        mounted_unmount(mount);
    mounted_check(mount);
}
