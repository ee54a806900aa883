/* The store in tests/compat/format1 was written by the first release. Neither it nor these tests
 * may change: every release must pass them. */
#include "tests/cli/source.h"
#include "tests/mount/both_modes.h"

TestSuite(format1, .timeout = 120);

static struct mounted unpack(const char *options)
{
    source_enter_sandbox();
    sandbox_require_root();
    sandbox_require_program("getfattr");
    mounted_require_fuse();
    sh_ok("tar -xf \"$SOURCE/tests/compat/format1/store.tar.gz\"; mkdir mnt snap");
    return (struct mounted){.store = "store", .dir = "mnt", .options = options};
}

static void assert_holds(const char *dir, const char *tree)
{
    sh_ok("cd \"$SOURCE/tests/compat\"; ./describe.sh '%s/%s' | diff -a format1/%s.txt -",
          sandbox_path(), dir, tree);
}

static void assert_snapshot_is_whole(const char *name)
{
    sh_ok("shalefs snapshot mount mnt %s snap", name);
    assert_holds("snap", name);
    sh_ok("shalefs umount snap");
}

static void assert_all_is_whole(void)
{
    assert_holds("mnt", "present");
    assert_snapshot_is_whole("first");
    assert_snapshot_is_whole("second");
    sh_ok("shalefs scrub mnt");
}

Test(format1, checks_clean_and_reads_whole_without_a_change)
{
    struct mounted mount = unpack("ro");

    sh_ok("sha256sum store/* > sums; shalefs inspect store | grep -E '^label +tiny$'");
    mounted_check(&mount);
    mounted_mount(&mount);
    assert_all_is_whole();
    mounted_finish(&mount);
    sh_ok("sha256sum store/* | diff sums -");
}

Test(format1, stays_whole_through_recovery_and_collection)
{
    struct mounted mount = unpack("");

    mounted_mount(&mount);
    assert_all_is_whole();
    sh_ok("shalefs gc mnt");
    mounted_remount(&mount);
    assert_all_is_whole();
    mounted_finish(&mount);
}

Test(format1, takes_changes_and_rolls_back)
{
    struct mounted mount = unpack("");

    mounted_mount(&mount);
    sh_ok("cat mnt/clone > clone; cp clone mnt/new; rm -r mnt/{origin,many,packed,punched}\n"
          "shalefs snapshot delete mnt second; shalefs gc mnt");
    mounted_remount(&mount);
    sh_ok("cmp clone mnt/clone; cmp clone mnt/new");
    mounted_unmount(&mount);
    sh_ok("shalefs snapshot rollback store first");
    mounted_mount(&mount);
    assert_holds("mnt", "first");
    mounted_finish(&mount);
}
