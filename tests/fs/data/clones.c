/* What clones cost and save. The model checks the bytes. */
#include "kv/db/gc_support.h"
#include "tests/fs/data/sharing.h"
#include "tests/support/fs_tree.h"

FS_SUITE(clones);

Test(clones, take_no_space_and_the_last_user_frees_it)
{
    uint64_t a = create_filled("a", SIZE + 100, NOISE), b = create("b"), c = create("c");
    assert_gives(copy(a, 0, b, 0, SIZE + 100), 0);
    assert_gives(copy(b, 0, c, 0, SIZE + 100), 0);
    assert_gives(copy(a, 0, c, 0, SIZE + 100), 0);
    assert_gives(attr_of(c).allocated_bytes, SIZE + FS_BLOCK);

    store(b, FS_BLOCK, FS_BLOCK, NOISE);
    assert_gives(live_bytes(), SIZE + 100 + FS_BLOCK);
    truncate_to(a, 0);
    assert_gives(live_bytes(), SIZE + 100 + FS_BLOCK);
    truncate_to(c, 0);
    assert_gives(live_bytes(), SIZE + 100);
    assert_gives(refcount_keys(rig.fs), 0);
    check_and_empty();
}

Test(clones, copy_only_their_unaligned_edges)
{
    uint64_t file = create_filled("file", SIZE, NOISE);
    assert_gives(copy(file, 100, create("edges"), 3 * FS_BLOCK + 100, 2 * FS_EXTENT_GROUP_BYTES),
                 FS_BLOCK + 100);
    assert_gives(copy(file, 0, create("skewed"), 1, FS_EXTENT_GROUP_BYTES),
                 FS_EXTENT_GROUP_BYTES + 1);
    assert_gives(copy(file, 0, file, SIZE + FS_BLOCK, SIZE), 0);
    check_and_empty();
}

Test(clones, of_a_tail_keep_what_follows_it_in_the_target)
{
    uint64_t from = create_filled("from", FS_BLOCK + 100, NOISE);
    assert_gives(copy(from, 0, create_filled("longer", 2 * FS_BLOCK, TEXT), 0, FS_BLOCK + 100),
                 -FS_BLOCK);
    assert_gives(copy(from, FS_BLOCK, create("inline"), 0, 100), 0);
    check_and_empty();
}

Test(clones, read_no_contents)
{
    struct vlog_stats stats;
    uint64_t file = create_filled("file", SIZE + 100, TEXT);
    remount();
    vlog_stats(kv_log(fs_tree(rig.fs)), &stats);
    uint64_t before = stats.read_bytes;
    copy(file, 0, create("copy"), 0, SIZE + 100);
    vlog_stats(kv_log(fs_tree(rig.fs)), &stats);
    assert_gives(stats.read_bytes, before);
}

Test(clones, of_a_whole_tiny_file_share_its_piece_until_one_is_changed)
{
    enum { TINY = 700 };
    rig.options.kv.triad_log = KV_DEFAULT;
    remount();
    uint64_t a = create_filled("a", TINY, NOISE), b = create("b"), c = create("c");
    assert_gives(copy(a, 0, b, 0, TINY), 0);
    assert_gives(copy(b, 0, c, 0, TINY), 0);
    assert_gives(live_bytes(), TINY);
    assert_gives(attr_of(c).allocated_bytes, attr_of(a).allocated_bytes);

    store(b, TINY, 100, NOISE);
    truncate_to(a, 0);
    assert_gives(live_bytes(), TINY);
    assert_gives(refcount_keys(rig.fs), 0);
    check_and_empty();
}

Test(clones, stay_shared_through_a_defrag)
{
    uint64_t file = create("file"), twin = create("twin");
    scatter(file, FS_BLOCK, NOISE);
    copy(file, 0, twin, 0, SIZE / 2);
    assert_gives(defrag(file), SIZE / 2);
    assert_gives(defrag(twin), 0);
    assert_gives(live_bytes(), SIZE);
    truncate_to(twin, 0);
    assert_gives(defrag(file), SIZE / 2);
    check_and_empty();
}

static void spoil_first_count(void)
{
    struct kv_batch batch = {0};
    struct kv_iter *iter;
    struct key from;
    struct slice key;
    assert_ok(kv_iter_new(fs_tree(rig.fs), key_of_refcounts(&from, 0), slice_of(NULL, 0), &iter));
    assert_gives(kv_iter_next(iter, &key), 1);
    kv_batch_put(&batch, key, text("junk"));
    kv_iter_free(iter);
    assert_ok(kv_commit(fs_tree(rig.fs), &batch, SPACE_WRITE));
    kv_batch_free(&batch);
}

Test(clones, with_a_damaged_count_free_nothing_and_newer_blocks_do_not_ask)
{
    uint64_t file = create_filled("file", FS_BLOCK, NOISE);
    copy(file, 0, create("twin"), 0, FS_BLOCK);
    store(file, FS_BLOCK, FS_BLOCK, NOISE);
    spoil_first_count();
    truncate_to(file, FS_BLOCK);
    assert_gives(try_truncate(file, 0), -EIO);
    cr_assert(strstr(simdisk_messages(rig.disk), "share count is damaged"));
    assert_gives(live_bytes(), FS_BLOCK);
    assert_rig(rig_compare(&rig));
}
