/* The shalefs command, given what it must refuse. */
#include <criterion/criterion.h>

#include "tests/cli/refusal.h"

TestSuite(shalefs, .timeout = 120);

Test(shalefs, each_program_has_help_and_a_version)
{
    sh_ok("for program in shalefs 'shalefs mount' mkfs.shalefs fsck.shalefs; do\n"
          "  $program --help > said; grep -qi '^usage: ' said\n"
          "  $program --version > said; grep -q 'shalefs [0-9]' said\n"
          "done");
}

Test(shalefs, a_wrong_command_line_is_refused)
{
    sh_ok("mkfs.shalefs store; mkdir mnt");
    cr_assert_eq(assert_refused("store", "name a command", "shalefs"), 2);
    assert_refused("store", "unknown command 'monut'", "shalefs monut store mnt");
    assert_refused("store", "'--bogus'", "shalefs --bogus");
    assert_refused("store", "'-z'", "shalefs mount -z store mnt");
    assert_refused("store", "'-f'", "shalefs umount -f mnt");
    assert_refused("store", "'-o' needs a value", "shalefs mount store mnt -o");
    assert_refused("store", "'bogus'", "shalefs mount -o ro,bogus store mnt");
    assert_refused("store", "'bogus'", "shalefs store mnt -o rw,bogus");
    assert_refused("store", "STORE and DIR", "shalefs mount store");
    assert_refused("store", "a PATH", "shalefs defrag");
    cr_assert_not(mounted_on("mnt"));
}

Test(shalefs, what_is_no_store_is_not_mounted)
{
    sh_ok("mkdir mnt empty; touch file");
    cr_assert_eq(assert_refused("empty", "not a shalefs store", "shalefs mount empty mnt"), 1);
    assert_refused("empty", "not a shalefs store", "shalefs mount -f empty mnt");
    assert_refused("file", "Not a directory", "shalefs mount file mnt");
    assert_refused("gone", "No such file", "shalefs mount gone mnt");
    assert_refused("gone", "two?lines", "shalefs mount $'two\\nlines' mnt");
    cr_assert_not(mounted_on("mnt"));
}

Test(shalefs, a_newer_format_is_not_mounted)
{
    sh_ok("mkfs.shalefs store; mkdir mnt");
    make_store_newer();
    assert_refused("store", "format version", "shalefs mount store mnt");
    assert_refused("store", "format version", "shalefs mount -o ro store mnt");
}

Test(shalefs, a_bad_mount_point_is_refused)
{
    sh_ok("mkdir outer; mkfs.shalefs outer/s; mkdir outer/s/inner; touch file; ln -s outer link");
    assert_refused("outer", "does not exist", "shalefs mount outer/s gone");
    assert_refused("outer", "not a directory", "shalefs mount outer/s file");
    assert_refused("outer", "inside the store", "shalefs mount outer/s outer/s/");
    assert_refused("outer", "inside the store", "shalefs mount outer/s link/s/inner");
    assert_refused("outer", "inside mount point", "shalefs mount outer/s link");
}

Test(shalefs, a_store_in_use_is_refused)
{
    struct mounted mount = mounted_new("", "ro");
    sh_ok("mkdir other");
    assert_refused("store", "in use", "shalefs mount store other");
    cr_assert_not(mounted_on("other"));
    mounted_finish(&mount);
}

Test(shalefs, a_missing_fuse_device_is_explained)
{
    sandbox_require(sh("unshare -m true").status == 0, "mount namespaces");
    sh_ok("mkfs.shalefs store; mkdir mnt");
    assert_refused("store", "no FUSE device",
                   "unshare -m sh -c 'mount -t tmpfs none /dev && exec shalefs mount store mnt'");
}

Test(shalefs, a_damaged_store_leaves_no_mount_behind)
{
    mounted_require_fuse();
    sh_ok("mkfs.shalefs store; mkdir mnt; rm store/manifest*");
    assert_refused("store", "store: ", "shalefs mount store mnt");
    cr_assert_not(mounted_on("mnt"));
}

Test(shalefs, commands_keep_off_other_filesystems)
{
    sh_ok("mkdir plain; touch plain/file");
    assert_refused("plain", "not on a shalefs mount", "shalefs umount plain");
    assert_refused("plain", "not on a shalefs mount", "shalefs gc plain");
    assert_refused("plain", "not on a shalefs mount", "shalefs scrub plain");
    assert_refused("plain", "not on a shalefs mount", "shalefs defrag plain/file");
    assert_refused("plain", "no such file", "shalefs umount gone");
}
