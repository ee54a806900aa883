/* Tables on a simulated disk: what is written is read back, and nothing else ever is. */
#include <criterion/criterion.h>
#include <errno.h>

#include "kv/table/block.h"
#include "kv/table/table_format.h"
#include "kv/util/bloom.h"
#include "tests/kv/parts_rig.h"
#include "tests/support/alloc.h"

static struct rng rng;
static struct shelf shelf;
static struct sample sample;

static void start(void)
{
    rng.state = test_setting("SEED", 1);
}

static void finish(void)
{
    if (shelf.disk)
        shelf_close(&shelf);
    sample_free(&sample);
}

TestSuite(table, .init = start, .fini = finish, .timeout = 120);

static void fill_shelf(size_t entries, uint64_t cache_bytes)
{
    sample = sample_new(&rng, entries);
    shelf_open(&shelf, cache_bytes);
    cr_assert_eq(shelf_write(&shelf, sample), 0);
    shelf_forget(&shelf);
}

/* Returns the first error. With `exact`, any other answer must be the sample's. */
static int try_gets(int count, bool exact)
{
    struct buf value = {0};
    int found = 0;
    for (int i = 0; i < count && found >= 0; i++) {
        uint8_t room[KV_KEY_MAX];
        struct lookup lookup = sample_lookup(sample, &rng, room);
        const struct entry *wanted = sample_answer(sample, &lookup);
        size_t at = 0;
        while (at + 1 < shelf.count &&
               slice_compare(table_info(shelf.tables[at])->last_key, lookup.key) < 0)
            at++;
        struct entry got;
        found = table_get(shelf.tables[at], &lookup, &got, &value);
        if (exact && found >= 0 && (found ? !wanted || !entries_equal(&got, wanted) : !!wanted))
            cr_assert_fail("get %d is wrong", i);
    }
    buf_free(&value);
    return found < 0 ? found : 0;
}

static int try_walk(enum table_access access, bool exact)
{
    struct cursor *cursor;
    int err = table_cursor_new(shelf.tables, shelf.count, access, &cursor);
    if (err)
        return err;
    size_t at = 0;
    for (cursor_seek(cursor, NO_KEY); cursor->valid; cursor_next(cursor), at++)
        if (exact && (at == sample.count || !entries_equal(&cursor->entry, &sample.entries[at])))
            cr_assert_fail("entry %zu is wrong", at);
    err = cursor->err;
    if (exact && !err && at != sample.count)
        cr_assert_fail("the walk ended early");
    cursor_free(cursor);
    return err;
}

static struct table_writer *new_writer(enum table_kind kind)
{
    struct table_writer *writer;
    cr_assert_eq(table_writer_new(&shelf.env, kind, &writer), 0);
    return writer;
}

static struct table *finish_writer(struct table_writer *writer)
{
    struct table_info label = {.number = shelf.count + 1};
    struct table **table = &shelf.tables[shelf.count++];
    cr_assert_eq(table_writer_finish(writer, &label, &(struct checkpoint){0}, table), 0);
    return *table;
}

/* Reads or writes all of the first table. */
static void transfer_image(uint8_t *image, bool write)
{
    size_t len = align_up(table_info(shelf.tables[0])->size_bytes, IO_BLOCK);
    struct io_file *file;
    if (io_open(shelf.env.io, table_name(TABLE_KEYS, 1).text, IO_WRITE, &file) ||
        (write ? io_write(file, image, len, 0) : io_read(file, image, len, 0)))
        cr_assert_fail("cannot reach the table's file");
    io_close(file);
}

Test(table, gets_and_cursors_give_what_was_written)
{
    fill_shelf(6000, 200 * KIB);
    cr_assert_gt(shelf.count, 3);
    cr_assert_eq(try_gets(10000, true), 0);
    for (enum table_access access = TABLE_CACHED; access <= TABLE_STREAMED; access++) {
        struct cursor *cursor;
        cr_assert_eq(table_cursor_new(shelf.tables, shelf.count, access, &cursor), 0);
        assert_cursor_yields(cursor, sample, &rng);
        cursor_free(cursor);
    }
}

Test(table, versions_of_a_key_may_extent_blocks)
{
    shelf_open(&shelf, MIB);
    struct table_writer *writer = new_writer(TABLE_KEYS);
    struct entry entry = {.key = slice_of_text("hot")};
    for (entry.seq = 6000; entry.seq; entry.seq -= 2)
        if (table_writer_add(writer, &entry))
            cr_assert_fail("cannot add");
    entry.seq = 2;
    cr_assert_eq(table_writer_add(writer, &entry), -EINVAL);
    struct table *table = finish_writer(writer);

    for (uint64_t seq = 0; seq <= 6001; seq++) {
        struct lookup lookup = lookup_of(slice_of_text("hot"), seq);
        int found = table_get(table, &lookup, &entry, &(struct buf){0});
        if (found != (seq >= 2) || (found && entry.seq != seq - seq % 2))
            cr_assert_fail("wrong version as of %lu", seq);
    }
    table_writer_free(writer);
}

Test(table, a_full_table_fits_in_a_unit)
{
    static const size_t key_lens[] = {8, KV_KEY_MAX}, value_lens[] = {0, 1500, 3900, KV_VALUE_MAX};
    static uint8_t key[KV_KEY_MAX], value[KV_VALUE_MAX];
    shelf_open(&shelf, MIB);
    struct table_writer *writer = new_writer(TABLE_KEYS);
    for (size_t i = 0; i < COUNT_OF(key_lens) * COUNT_OF(value_lens); i++) {
        struct entry entry = {.key = slice_of(key, key_lens[i % 2]),
                              .seq = INT64_MAX,
                              .value = slice_of(value, value_lens[i / 2])};
        uint64_t added = 0;
        int err;
        while (store_be64(key, added), !(err = table_writer_add(writer, &entry)))
            added++;
        cr_assert_eq(err, -EFBIG);
        const struct table_info *info = table_info(finish_writer(writer));
        cr_assert_eq(info->entries, added);
        cr_assert_leq(info->size_bytes, shelf.env.unit_bytes);
        cr_assert_gt(info->size_bytes + entry.value.len + 3 * KIB, shelf.env.unit_bytes);
    }
    table_writer_free(writer);
}

Test(table, header_describes_the_table_and_is_bound_to_it)
{
    fill_shelf(200, MIB);
    uint8_t *image = io_alloc(shelf.env.unit_bytes);
    transfer_image(image, false);
    struct slice bytes = slice_of(image, TABLE_HEADER_BYTES), payload;
    uint64_t salt = shelf.env.salt;
    cr_assert_not(frame_open(bytes, 0, FRAME_HEADER, (struct table_identity){salt, 2}, &payload));
    cr_assert_not(frame_open(bytes, 0, FRAME_HEADER, (struct table_identity){0, 1}, &payload));
    cr_assert(frame_open(bytes, 0, FRAME_HEADER, (struct table_identity){salt, 1}, &payload));

    struct table_info info;
    struct checkpoint checkpoint;
    cr_assert(table_header_decode(payload, &info, &checkpoint));
    cr_assert(info.level == 3 && info.run == 9 && checkpoint.replay.chain == 5);
    cr_assert(info.entries == 200 && info.min_seq == 1 && info.max_seq == 200 && info.tombstones);
    cr_assert(slice_equal(info.first_key, sample.entries[0].key));
    cr_assert(slice_equal(info.last_key, sample.entries[199].key));
    free(image);
}

Test(table, is_written_from_the_reserve_on_a_full_host)
{
    sample = sample_new(&rng, 200);
    shelf_open(&shelf, MIB);
    simdisk_set_capacity(shelf.disk, simdisk_used_bytes(shelf.disk), true);
    cr_assert_eq(shelf_write(&shelf, sample), 0);
    cr_assert_eq(try_walk(TABLE_STREAMED, true), 0);
    cr_assert_eq(shelf_write(&shelf, sample), 0);
    cr_assert_eq(shelf_write(&shelf, sample), -ENOSPC);
}

Test(table, garbage_ranges_come_back)
{
    shelf_open(&shelf, MIB);
    struct table_writer *writer = new_writer(TABLE_DISCARDS);
    struct range_list written = {0}, read = {0};
    struct vlog_range range = {1, 1};
    while (!table_writer_add_range(writer, range, 0)) {
        array_push(&written, range);
        range = (struct vlog_range){range.addr + range.len + rng_below(&rng, 3),
                                    1 + rng_below(&rng, GIB)};
    }
    cr_assert_eq(table_read_ranges(finish_writer(writer), &read), 0);
    cr_assert(written.count && slice_equal(slice_of(written.items, array_bytes(&written)),
                                           slice_of(read.items, array_bytes(&read))));

    cr_assert_eq(table_writer_add_range(writer, (struct vlog_range){10, 10}, 0), 0);
    cr_assert_eq(table_writer_add_range(writer, (struct vlog_range){15, 10}, 0), 0);
    cr_assert_eq(table_read_ranges(finish_writer(writer), &read), -EIO);
    array_free(&written);
    array_free(&read);
    table_writer_free(writer);
}

Test(table, only_its_own_names_parse)
{
    enum table_kind kind;
    uint64_t number;
    cr_assert(table_parse_name(table_name(TABLE_DISCARDS, INT64_MAX).text, &kind, &number));
    cr_assert(kind == TABLE_DISCARDS && number == INT64_MAX);
    static const char *const others[] = {"",          ".table",          "1.table",
                                         "00000001",  "00000000.table",  "00000001.table~",
                                         "+01.table", "-00000001.table", "000000001.table"};
    for (size_t i = 0; i < COUNT_OF(others); i++)
        cr_assert_not(table_parse_name(others[i], &kind, &number), "%s", others[i]);
}

Test(table, filter_passes_every_key_and_few_others)
{
    enum { KEYS = 20000 };
    static uint64_t hashes[2 * KEYS];
    for (uint64_t i = 0; i < COUNT_OF(hashes); i++)
        hashes[i] = key_hash(slice_of(&i, sizeof i));
    struct buf filter = {0};
    bloom_build(&filter, hashes, KEYS);
    size_t passed[2] = {0};
    for (size_t i = 0; i < COUNT_OF(hashes); i++)
        passed[i / KEYS] += bloom_may_hold(buf_slice(&filter), hashes[i]);
    cr_assert_eq(passed[0], KEYS);
    cr_assert_lt(passed[1], KEYS * 15 / 1000);
    buf_free(&filter);
}

static uint64_t reads_of_walk(enum table_access access)
{
    uint64_t before = simdisk_count(shelf.disk, SIMDISK_READ);
    cr_assert_eq(try_walk(access, true), 0);
    return simdisk_count(shelf.disk, SIMDISK_READ) - before;
}

Test(table, a_cursor_reads_the_entries_that_it_expects_at_once)
{
    struct cursor *cursor;
    rng.state = 1; /* a walk of this table takes three reads of data otherwise: see the next test */
    fill_shelf(490, 4 * MIB);
    uint64_t entries = table_info(shelf.tables[0])->entries, walked = 0;
    uint64_t before = simdisk_count(shelf.disk, SIMDISK_READ);
    cr_assert_eq(table_cursor_new(shelf.tables, 1, TABLE_CACHED, &cursor), 0);
    table_cursor_expect(cursor, entries);
    for (cursor_seek(cursor, NO_KEY); cursor->valid; cursor_next(cursor))
        cr_assert(entries_equal(&cursor->entry, &sample.entries[walked++]));
    cursor_free(cursor);
    cr_assert_eq(walked, entries);
    cr_assert_eq(simdisk_count(shelf.disk, SIMDISK_READ) - before, 2); /* the index, and all data */
}

Test(table, cursors_read_ahead_and_only_streamed_ones_spare_the_cache)
{
    rng.state = 1; /* the counts below are for tables of these sizes */
    fill_shelf(490, 4 * MIB);
    cr_assert_gt(table_info(shelf.tables[0])->filter_offset, 24 * KIB);
    cr_assert_eq(reads_of_walk(TABLE_STREAMED), 2 * shelf.count); /* the index, and all data */
    uint64_t reads = reads_of_walk(TABLE_CACHED);
    cr_assert_eq(reads, 3); /* a block, then 16 KiB, then the rest */
    cr_assert_eq(reads_of_walk(TABLE_CACHED), 0);
}

/* Gets each of a table's keys, so many apart, from an empty cache. Returns how many gave EIO. */
static unsigned get_numbered(unsigned keys, unsigned stride)
{
    cache_free(shelf.env.cache);
    cr_assert_eq(cache_new(MIB, &shelf.env.cache), 0);
    shelf_forget(&shelf);

    struct buf value = {0};
    unsigned failed = 0;
    for (unsigned i = 0; i < keys; i++) {
        char key[16];
        struct entry got;
        snprintf(key, sizeof key, "%08u", i * stride % keys);
        struct lookup lookup = lookup_of(slice_of_text(key), SEQ_LATEST);
        int found = table_get(shelf.tables[0], &lookup, &got, &value);
        failed += found == -EIO;
        if (found != -EIO && (found != 1 || !slice_starts_with(got.value, lookup.key)))
            cr_assert_fail("the get of %s is wrong", key);
    }
    buf_free(&value);
    return failed;
}

Test(table, gets_in_any_order_read_whole_regions_and_damage_there_costs_only_its_own_keys)
{
    enum { KEYS = 120 };
    shelf_open(&shelf, MIB);
    struct table_writer *writer = new_writer(TABLE_KEYS);
    for (unsigned i = 0; i < KEYS; i++) {
        char bytes[900] = "";
        snprintf(bytes, sizeof bytes, "%08u", i);
        struct entry entry = {
            .key = slice_of_text(bytes), .seq = 1, .value = slice_of(bytes, sizeof bytes)};
        cr_assert_eq(table_writer_add(writer, &entry), 0);
    }
    finish_writer(writer);
    table_writer_free(writer);

    const unsigned strides[] = {1, KEYS - 1, 37};
    for (size_t i = 0; i < COUNT_OF(strides); i++) {
        uint64_t before = simdisk_count(shelf.disk, SIMDISK_READ);
        cr_assert_eq(get_numbered(KEYS, strides[i]), 0);
        /* The index, two blocks, and the region. */
        cr_assert_eq(simdisk_count(shelf.disk, SIMDISK_READ) - before, 4);
    }

    simdisk_flip(shelf.disk, table_name(TABLE_KEYS, 1).text, 40 * KIB, 0);
    unsigned failed = get_numbered(KEYS, 1);
    cr_assert(failed > 0 && failed <= 5, "%u gets failed", failed);
    simdisk_spoil(shelf.disk, table_name(TABLE_KEYS, 1).text, 40 * KIB);
    failed = get_numbered(KEYS, 37);
    cr_assert(failed > 0 && failed <= 10, "%u gets failed", failed);
}

static int get_text(const char *key)
{
    struct buf value = {0};
    struct entry got;
    struct lookup lookup = lookup_of(slice_of_text(key), SEQ_LATEST);
    int found = table_get(shelf.tables[0], &lookup, &got, &value);
    buf_free(&value);
    return found;
}

Test(table, a_get_in_the_widest_gap_of_a_new_table_probes_nothing)
{
    const char *held[] = {"a", "bbbbbbbb1", "bbbbbbbb3", "z", "z\1", "zzzzzzzz5"};
    const char *beside[] = {"b", "bbbbbbbb2", "bbbbbbbb4", "zz"},
               *within[] = {"bbbbbbbc", "c", "yz"};
    struct cache_stats before, after;
    shelf_open(&shelf, MIB);
    struct table_writer *writer = new_writer(TABLE_KEYS);
    for (size_t i = 0; i < COUNT_OF(held); i++)
        cr_assert_eq(table_writer_add(writer, &(struct entry){slice_of_text(held[i]), .seq = 1}),
                     0);
    finish_writer(writer);
    table_writer_free(writer);

    for (size_t i = 0; i < COUNT_OF(held); i++)
        cr_assert_eq(get_text(held[i]), 1, "%s", held[i]);
    for (size_t i = 0; i < COUNT_OF(beside); i++)
        cr_assert_eq(get_text(beside[i]), 0, "%s", beside[i]);
    cache_stats(shelf.env.cache, &before);
    for (size_t i = 0; i < COUNT_OF(within); i++)
        cr_assert_eq(get_text(within[i]), 0, "%s", within[i]);
    cache_stats(shelf.env.cache, &after);
    cr_assert_eq(after.hits + after.misses, before.hits + before.misses);
}

Test(table, reading_ahead_into_an_unreadable_block_costs_no_entry_before_it)
{
    fill_shelf(490, 0);
    size_t reached[2] = {0};
    for (size_t spoiled = 0; spoiled < 2; spoiled++) {
        if (spoiled)
            simdisk_spoil(shelf.disk, "00000001.table", 16 * KIB);
        else
            simdisk_flip(shelf.disk, "00000001.table", 16 * KIB, 0);
        struct cursor *cursor;
        cr_assert_eq(table_cursor_new(shelf.tables, 1, TABLE_CACHED, &cursor), 0);
        for (cursor_seek(cursor, NO_KEY); cursor->valid; cursor_next(cursor))
            reached[spoiled]++;
        cr_assert_eq(cursor->err, -EIO);
        cursor_free(cursor);
    }
    cr_assert_eq(reached[1], reached[0]);
}

Test(table, a_missing_file_is_an_error_and_not_an_absent_key)
{
    fill_shelf(100, MIB);
    cr_assert_eq(io_unlink(shelf.env.io, "00000001.table"), 0);
    cr_assert_eq(try_gets(100, true), -EIO);
    struct lookup first = lookup_of(sample.entries[0].key, SEQ_LATEST);
    cr_assert(table_may_contain(shelf.tables[0], &first));
    cr_assert(strstr(simdisk_messages(shelf.disk), "00000001.table"));
}

Test(table, any_flipped_bit_gives_an_error)
{
    fill_shelf(100, 0);
    uint32_t size_bytes = table_info(shelf.tables[0])->size_bytes;
    for (uint32_t offset = TABLE_HEADER_BYTES; offset < size_bytes; offset += 3) {
        simdisk_flip(shelf.disk, "00000001.table", offset, offset % 8);
        if ((try_walk(offset % 2 ? TABLE_CACHED : TABLE_STREAMED, true) ?: try_gets(50, true)) !=
            -EIO)
            cr_assert_fail("damage at %u went unseen", offset);
        simdisk_flip(shelf.disk, "00000001.table", offset, offset % 8);
    }
    cr_assert(strstr(simdisk_messages(shelf.disk), "00000001.table at byte 1536"));
}

/* Changes a few bytes of one frame, mostly near its ends, and makes its checksum good again. */
static void forge_frame(uint8_t *image, const struct table_info *info)
{
    struct table_identity identity = {shelf.env.salt, info->number};
    uint32_t chosen = rng_one_in(&rng, 3) ? info->index_offset : rng_below(&rng, info->size_bytes);
    uint32_t offset = TABLE_HEADER_BYTES, len;
    while (offset + (len = frame_seal(image, offset, identity)) <= chosen)
        offset += len;

    uint8_t *payload = image + offset + FRAME_HEAD_BYTES;
    len -= FRAME_HEAD_BYTES;
    for (uint64_t changes = 1 + rng_below(&rng, 4); changes--;) {
        size_t at = rng_below(&rng, rng_one_in(&rng, 2) ? len : min_u64(len, 24));
        payload[rng_one_in(&rng, 2) ? at : len - 1 - at] =
            rng_one_in(&rng, 4) ? 0xff : rng_next(&rng);
    }
    (void)block_is_sound(slice_of(payload, len));
    frame_seal(image, offset, identity);
}

Test(table, hostile_bytes_with_good_checksums_do_no_harm)
{
    fill_shelf(200, 0);
    uint8_t *good = io_alloc(shelf.env.unit_bytes), *bad = io_alloc(shelf.env.unit_bytes);
    const struct table_info *info = table_info(shelf.tables[0]);
    transfer_image(good, false);
    uint64_t rounds = 3000 * test_setting("SCALE", 1), refused = 0;
    for (uint64_t round = 0; round < rounds; round++) {
        memcpy(bad, good, align_up(info->size_bytes, IO_BLOCK));
        forge_frame(bad, info);
        transfer_image(bad, true);
        int errs[] = {try_walk(TABLE_CACHED, false), try_gets(10, false)};
        if ((errs[0] && errs[0] != -EIO) || (errs[1] && errs[1] != -EIO))
            cr_assert_fail("round %lu gave %d and %d", round, errs[0], errs[1]);
        refused += errs[0] != 0;
    }
    cr_assert_gt(refused, rounds / 4);
    free(good);
    free(bad);
}

Test(table, blocks_out_of_order_are_refused)
{
    struct block_builder builder = {.restart_interval = 2};
    struct buf block = {0};
    static const char *const keys[] = {"ab", "ad", "ac"};
    for (size_t count = 1; count <= COUNT_OF(keys); count++) {
        buf_clear(&block);
        for (size_t i = 0; i < count; i++)
            block_builder_add(&builder, &(struct entry){.key = slice_of_text(keys[i])});
        block_builder_finish(&builder, &block);
        cr_assert_eq(block_is_sound(buf_slice(&block)), count < 3);
    }
    struct block_reader reader;
    cr_assert_eq(block_seek(&reader, buf_slice(&block), slice_of_text("aa"), 0), 1);
    cr_assert_eq(block_continue(&reader, buf_slice(&block)), -EIO);
    block_builder_free(&builder);
    buf_free(&block);
}

/* Writes and reads with the nth allocation, or call of one kind, failing. */
static int survive_failure(enum simdisk_call call, uint64_t nth, bool *reached_out)
{
    bool is_alloc = call == SIMDISK_CALLS;
    shelf_open(&shelf, 16 * KIB);
    uint64_t before = is_alloc ? alloc_count() : simdisk_count(shelf.disk, call);
    if (is_alloc)
        alloc_fail(nth);
    else
        simdisk_fail(shelf.disk, call, nth);
    int err = shelf_write(&shelf, sample) ?: try_walk(TABLE_CACHED, true) ?: try_gets(20, true);
    *reached_out = (is_alloc ? alloc_count() : simdisk_count(shelf.disk, call)) - before >= nth;
    alloc_fail(0);
    shelf_close(&shelf);
    shelf.disk = NULL;
    return err;
}

Test(table, any_failed_call_gives_an_error_or_right_answers)
{
    sample = sample_new(&rng, 1100);
    for (enum simdisk_call call = 0; call <= SIMDISK_CALLS; call++) {
        unsigned errors = 0;
        bool reached = true;
        for (uint64_t nth = 1; reached; nth++) {
            int err = survive_failure(call, nth, &reached);
            if (err && (!reached || err != (call == SIMDISK_CALLS ? -ENOMEM : -EIO)))
                cr_assert_fail("failure %lu of kind %d gave %d", nth, call, err);
            errors += err != 0;
        }
        cr_assert_gt(errors, 1);
    }
}
