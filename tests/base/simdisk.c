/* The simulated disk must do all that a real one may, and nothing that it may not. */
#include <criterion/criterion.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>

#include "tests/base/blocks.h"
#include "tests/support/alloc.h"
#include "tests/support/rng.h"
#include "tests/support/simdisk.h"

enum { CRASHES = 2000 };

static struct simdisk *disk;
static struct io *io;
static struct io_file *file; /* "a": two durable blocks of 1 */

static void set_up(void)
{
    disk = simdisk_new(test_setting("SEED", 1));
    io = simdisk_io(disk);
    file = blocks_create(io, "a", 2);
    blocks_write(file, 0, 1);
    blocks_write(file, 1, 1);
    cr_assert_eq(io_sync(file, IO_SYNC_LOG), 0);
    cr_assert_eq(io_sync_dir(io, IO_SYNC_LOG_NAME), 0);
}

static void tear_down(void)
{
    io_close(file);
    io_free(io);
    simdisk_free(disk);
}

TestSuite(simdisk, .init = set_up, .fini = tear_down, .timeout = 60);

/* Appends such as "a=1?": the name, and each block's fill, or ? if it is torn. */
static void describe_file(struct io *view, const char *name, char *out)
{
    struct io_file *found;
    struct io_stat stat;

    if (io_stat(view, name, &stat) || io_open(view, name, IO_READ, &found))
        return;
    out += strlen(out);
    out += sprintf(out, "%s=", name);
    for (size_t i = 0; i < stat.size_bytes / IO_BLOCK; i++) {
        int fill = blocks_read(found, i);
        *out++ = fill == BLOCKS_MIXED ? '?' : '0' + fill;
    }
    *out = '\0';
    io_close(found);
}

/* Frees the image. */
static void describe(struct simdisk *image, char *out)
{
    struct io *view = simdisk_io(image);

    *out = '\0';
    describe_file(view, "a", out);
    describe_file(view, "b", out);
    io_free(view);
    simdisk_free(image);
}

/* Crashes must leave each of the states, and no other. */
static void assert_outcomes(struct simdisk *from, const char *const *states, size_t count)
{
    unsigned seen = 0;

    for (uint64_t seed = 0; seed < CRASHES; seed++) {
        char state[64];
        char again[64];
        size_t i = 0;

        describe(simdisk_crash(from, seed), state);
        describe(simdisk_crash(from, seed), again);
        while (i < count && strcmp(state, states[i]) != 0)
            i++;
        if (i == count || strcmp(state, again) != 0)
            cr_assert_fail("seed %d left \"%s\", then \"%s\"", (int)seed, state, again);
        seen |= 1U << i;
    }
    for (size_t i = 0; i < count; i++)
        cr_assert(seen & 1U << i, "no crash left \"%s\"", states[i]);
}

#define ASSERT_OUTCOMES(from, ...)                       \
    do {                                                 \
        const char *const states[] = {__VA_ARGS__};      \
        assert_outcomes(from, states, COUNT_OF(states)); \
    } while (0)

Test(simdisk, keeps_the_contract)
{
    struct simdisk *empty = simdisk_new(1);
    struct io *view = simdisk_io(empty);

    blocks_check_contract(view);
    cr_assert_eq(simdisk_used_bytes(empty), 0);
    io_free(view);
    simdisk_free(empty);
}

Test(simdisk, writes_are_lost_torn_and_reordered_until_synced)
{
    blocks_write(file, 0, 2);
    blocks_write(file, 1, 3);
    ASSERT_OUTCOMES(disk, "a=11", "a=21", "a=13", "a=23", "a=?1", "a=1?", "a=??", "a=2?", "a=?3");
    io_sync(file, IO_SYNC_LOG);
    ASSERT_OUTCOMES(disk, "a=23");
}

Test(simdisk, a_sync_covers_only_finished_writes)
{
    struct io_request request = blocks_request(file, 0, 2, true);

    io_start(&request);
    io_sync(file, IO_SYNC_LOG);
    cr_assert_eq(io_finish(&request), 0);
    ASSERT_OUTCOMES(disk, "a=11", "a=21", "a=?1");
    io_sync(file, IO_SYNC_LOG);
    ASSERT_OUTCOMES(disk, "a=21");
    free(request.bytes);
}

Test(simdisk, sizes_and_holes_may_be_undone)
{
    io_punch(file, 0, IO_BLOCK);
    io_allocate(file, 2 * IO_BLOCK, IO_BLOCK);
    ASSERT_OUTCOMES(disk, "a=11", "a=01", "a=110", "a=010");
    io_sync(file, IO_SYNC_FREED);
    io_truncate(file, IO_BLOCK);
    ASSERT_OUTCOMES(disk, "a=010", "a=0");
}

static void make_synced_b(void)
{
    struct io_file *other = blocks_create(io, "b", 1);

    blocks_write(other, 0, 2);
    io_sync(other, IO_SYNC_TABLE);
    io_close(other);
}

Test(simdisk, names_are_undone_apart_whatever_files_are_synced)
{
    make_synced_b();
    io_unlink(io, "a");
    ASSERT_OUTCOMES(disk, "", "a=11", "b=2", "a=11b=2");
    io_sync_dir(io, IO_SYNC_TABLE_NAME);
    ASSERT_OUTCOMES(disk, "b=2");
}

Test(simdisk, a_rename_is_whole)
{
    make_synced_b();
    io_rename(io, "b", "a");
    ASSERT_OUTCOMES(disk, "a=11", "a=11b=2", "a=2");
}

Test(simdisk, a_name_is_reused_only_after_it_was_given_up)
{
    io_rename(io, "a", "b");
    io_close(blocks_open(io, "a", IO_CREATE));
    ASSERT_OUTCOMES(disk, "a=11", "b=11", "a=b=11");
}

Test(simdisk, a_clone_sees_pending_changes_and_may_still_lose_them)
{
    char state[64];

    blocks_write(file, 0, 2);
    io_rename(io, "a", "b");
    describe(simdisk_clone(disk), state);
    cr_assert_str_eq(state, "b=21");

    struct simdisk *clone = simdisk_clone(disk);
    blocks_write(file, 1, 3);
    io_sync(file, IO_SYNC_LOG);
    ASSERT_OUTCOMES(clone, "a=11", "a=21", "a=?1", "b=11", "b=21", "b=?1");
    simdisk_free(clone);
}

Test(simdisk, a_skipped_sync_protects_nothing)
{
    simdisk_skip_syncs(disk, IO_SYNC_LOG);
    blocks_write(file, 0, 2);
    cr_assert_eq(io_sync(file, IO_SYNC_LOG), 0);
    ASSERT_OUTCOMES(disk, "a=11", "a=21", "a=?1");
}

Test(simdisk, a_flip_is_durable_and_spares_earlier_images)
{
    struct simdisk *before = simdisk_clone(disk);

    simdisk_flip(disk, "a", IO_BLOCK + 5, 3);
    ASSERT_OUTCOMES(disk, "a=1?");
    ASSERT_OUTCOMES(before, "a=11");
    simdisk_free(before);
}

Test(simdisk, a_greedy_host_takes_what_is_released)
{
    simdisk_set_capacity(disk, 2 * IO_BLOCK, false);
    cr_assert_eq(io_allocate(file, 0, 3 * IO_BLOCK), -ENOSPC);
    cr_assert_eq(io_punch(file, 0, IO_BLOCK), 0);
    cr_assert_eq(io_allocate(file, 0, 2 * IO_BLOCK), 0);
    simdisk_set_capacity(disk, 2 * IO_BLOCK, true);
    cr_assert_eq(io_punch(file, 0, IO_BLOCK), 0);
    cr_assert_eq(io_allocate(file, 0, 2 * IO_BLOCK), -ENOSPC);
    cr_assert_not(io_has_failed(io));
}

Test(simdisk, the_nth_write_fails_and_every_later_change_is_refused)
{
    struct io_request requests[] = {blocks_request(file, 0, 2, true),
                                    blocks_request(file, 0, 9, false)};

    simdisk_fail(disk, SIMDISK_WRITE, 2);
    blocks_write(file, 0, 1);
    cr_assert_eq(blocks_try_write(file, 1, 2), -EIO);
    cr_assert(strstr(simdisk_messages(disk), "failed to write a:"));

    uint64_t writes = simdisk_count(disk, SIMDISK_WRITE);
    io_start(&requests[0]);
    cr_assert_eq(io_finish(&requests[0]), -EROFS);
    cr_assert_eq(io_run(io, requests, 2), -EROFS);
    cr_assert_eq(blocks_fill_of(requests[1].bytes), 1);
    cr_assert_eq(io_punch(file, 0, IO_BLOCK), -EROFS);
    cr_assert_eq(io_truncate(file, 0), -EROFS);
    cr_assert_eq(io_sync_dir(io, IO_SYNC_FREED), -EROFS);
    cr_assert_eq(simdisk_count(disk, SIMDISK_WRITE), writes);
    free(requests[0].bytes);
    free(requests[1].bytes);
}

static void count_call(void *count)
{
    ++*(int *)count;
}

Test(simdisk, hooks_see_changes_and_waits_and_nothing_counts_as_an_allocation)
{
    uint64_t allocations = alloc_count();
    int changes = 0;
    int waits = 0;

    simdisk_on_change(disk, count_call, &changes);
    io_on_block(io, count_call, &waits);
    blocks_write(file, 0, 2);
    blocks_read(file, 0);
    io_sync(file, IO_SYNC_LOG);
    simdisk_free(simdisk_crash(disk, 1));
    cr_assert_eq(changes, 2);
    cr_assert_eq(waits, 3);
    cr_assert_eq(alloc_count(), allocations);
}

static void hush(void)
{
    cr_assert(freopen("/dev/null", "w", stderr));
}

Test(simdisk, writing_to_unsecured_space_aborts, .signal = SIGABRT)
{
    hush();
    blocks_write(file, 2, 1);
}

Test(simdisk, reading_a_file_that_lost_its_name_aborts, .signal = SIGABRT)
{
    struct io_file *reader = blocks_open(io, "a", IO_READ);

    hush();
    io_rename(io, "a", "b");
    blocks_read(reader, 0);
}
