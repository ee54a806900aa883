/* shalefs inspect. */
#include <criterion/criterion.h>

#include "tests/cli/refusal.h"
#include "tests/cli/source.h"

TestSuite(inspect, .timeout = 120);

static void assert_shows(const char *words, const char *expected)
{
    struct outcome shown = sh_ok("shalefs inspect store %s", words);

    cr_assert(strstr(shown.out, expected), "no '%s' from '%s' in:\n%s", expected, words, shown.out);
}

Test(inspect, the_engines_files_and_an_inodes_keys_are_shown_as_text)
{
    struct mounted mount = mounted_new("-L $'a\\e[2J'", "");

    sh_ok("head -c 4M /dev/urandom > mnt/file; setfattr -n user.a -v b mnt/file; touch mnt/$'\\e'\n"
          "fallocate -p -o 1M -l 1M mnt/file; shalefs gc mnt");
    mounted_unmount(&mount);
    sh_ok("cksum store/* > before");

    assert_shows("", "label           a\\x1b[2J\n");
    assert_shows("tables", "  1 inode .. ");
    assert_shows("inode /", "1 name \\x1b\n    child 3, ");
    assert_shows("inode 2", "2 xattr user.a\n    \"b\"\n2 window 0\n");
    assert_shows("ls", "  file       0644 ");
    assert_shows("ls /", "  \\x1b\n");
    sh_ok("at=$(shalefs inspect store inode /file | awk '$2 == \"0:\" { print $6 }')\n"
          "shalefs inspect store segment ${at%%,} > ranges\n"
          "awk '{ n[$3] += $2 } END { exit n[\"live\"] != 3 * 2^20 || n[\"punched\"] < 2^20 }' "
          "ranges\n"
          "shalefs inspect store segments | grep ' 3.0 MiB '; cksum store/* | cmp before");

    cr_assert_eq(assert_refused("store", "'bogus'", "shalefs inspect store bogus"), 2);
    cr_assert_eq(assert_refused("store", "PATH and DEST", "shalefs inspect store copy /"), 2);
    assert_refused("store", "no segment", "shalefs inspect store segment ffffffffffff");
    assert_refused("store", "no inode 99", "shalefs inspect store inode 99");
    assert_refused("store", "cannot find", "shalefs inspect store cat /file/below");
    assert_refused("store", "a directory", "shalefs inspect store cat /");
    assert_refused("store", "exists", "shalefs inspect store copy /file before");
    assert_refused("store", "inside the store", "shalefs inspect store copy /file store/file");
}

Test(inspect, every_kind_of_record_is_shown_and_what_cannot_be_copied_is_named)
{
    source_enter_sandbox();
    sh_ok("tar -xf \"$SOURCE/tests/compat/format1/store.tar.gz\"");

    assert_shows("inode /cut", "    cut of generation 1, windows ");
    assert_shows("inode /cut", " and 1936 bytes more\n");
    assert_shows("inode /clone", ", lz4 of 16384 bytes\n");
    assert_shows("inode /clone", ", zstd of 8292 bytes\n");
    assert_shows("inode /kinds/block", "    device 0x12345678\n");
    assert_shows("inode /kinds/inline", "    inline \"line 0 ");
    assert_shows("ls /kinds", "  symlink -> ../a target\n");
    assert_shows("ls /kinds/socket", "  socket     0755 ");
    assert_shows("ls /kinds/character", "  character  0755 ");
    cr_assert_eq(
        assert_refused("store", "no snapshot", "shalefs inspect --snapshot first store tables"), 2);
    assert_refused("store", "cannot make", "shalefs inspect store copy /kinds missing/copy");

    sh_ok("shalefs inspect store copy /kinds copy 2> said; test -p copy/fifo\n"
          "test $(grep -c 'skipped, as it is a device or a socket' said) = 3");
}

Test(inspect, a_copy_is_faithful_but_follows_no_link_and_grants_nothing)
{
    struct mounted mount = mounted_new("", "");

    sh_ok(
        "mkdir -p tree/d/$'\\n..\\xff' outside; cd tree; ln -s $PWD/../outside link; mkfifo pipe\n"
        "head -c 1500K /dev/urandom > d/big; truncate -s 1G d/big; echo end >> d/big\n"
        "echo tiny > ./-rf; setfattr -n user.a -v b d; setfacl -m u:1000:r d/big; chmod 500 d\n"
        "cd ..; cp -a tree mnt; shalefs snapshot create mnt one; chmod 700 {.,mnt}/tree/d\n"
        "rm -r mnt/tree; echo x > mnt/setuid; chmod 6755 mnt/setuid");
    mounted_unmount(&mount);

    sh_ok(
        "shalefs inspect --snapshot one store copy /tree copy; chmod 500 tree/d\n"
        "looks() { cd $1; find -printf '%%p %%M %%U %%T@ %%l\\n' | sort; getfattr -dm- d d/big; }\n"
        "cmp <(looks tree) <(looks copy); chmod 700 {tree,copy}/d; cmp copy/-rf tree/-rf\n"
        "cmp -n 2M {copy,tree}/d/big; cmp -i 1023M {copy,tree}/d/big\n"
        "test $(du -m copy/d/big | cut -f1) -le 2; rmdir outside\n"
        "shalefs inspect store copy setuid plain; test $(stat -c %%a plain) = 755\n"
        "test $(shalefs inspect store cat ../setuid) = x");
    assert_refused("store", "cannot find", "shalefs inspect --snapshot one store ls /tree/link/x");
}

Test(inspect, a_copy_saves_all_but_the_damaged_block_and_says_so)
{
    struct mounted mount = mounted_new("", "");

    sh_ok("printf '%%4096sMARKED%%8186s' > whole; cp whole mnt/bad; echo good > mnt/good");
    mounted_unmount(&mount);
    sh_ok("file=$(grep -l MARKED store/*); at=$(grep -abo MARKED $file | cut -d: -f1)\n"
          "printf X | dd of=$file bs=1 seek=$at conv=notrunc status=none");

    struct outcome copy = sh("shalefs inspect store copy / copy");
    cr_assert(copy.status == 1 && strstr(copy.err, "/bad: Input/output error"), "%s", copy.err);
    sh_ok("grep good copy/good; cmp -n 4K whole copy/bad; cmp -i 8K whole copy/bad\n"
          "cmp -i 4K -n 4K /dev/zero copy/bad");
    cr_assert_eq(sh("shalefs inspect store cat bad").status, 1);
}
