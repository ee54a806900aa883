/* kv_check_files() and kv_scrub_step(), on stores that were crashed or damaged. */
#include <criterion/criterion.h>
#include <errno.h>
#include <stdio.h>

#include "kv/check.h"
#include "kv/manifest.h"
#include "kv/table_format.h"
#include "tests/support/alloc.h"
#include "tests/support/rng.h"
#include "tests/support/simdisk.h"
#include "tests/support/tiny.h"
#include "vlog/names.h"

enum { KEYS = 1500, VALUE_MAX = 2000, TAIL_CHANGES = 8, GOOD_CHANGES = 3 };

/* The number of the change that last put each key, or 0 if it is absent. */
struct state {
    uint32_t versions[KEYS];
    uint64_t changes; /* also kept in the store's counter 0 */
};

struct store {
    struct io *io;
    struct sched *sched;
    struct kv *kv;
};

/* What a check said. */
struct findings {
    enum { MEND_NONE, MEND_SAFE, MEND_ALL } mends;
    int result;
    unsigned safe, lossy;
    bool in_doubt[KEYS];
    char last_line[512];
    struct why why;
};

static struct rng rng;
static struct simdisk *disk;
static struct super super;
static struct state model, at_cut;
static vlog_addr cut_addr;

/* ---- A store with a model ---- */

static struct store open_store(struct simdisk *on)
{
    struct store store = {.io = simdisk_io(on)};
    struct kv_options options = tiny_options();
    struct why why = {""};
    options.no_gc = true;
    if (sched_new(store.io, false, &store.sched) ||
        kv_open(store.io, store.sched, &options, &store.kv, &why))
        cr_assert_fail("cannot open the store: %s", why.text);
    return store;
}

static void close_store(struct store store)
{
    if (kv_close(store.kv))
        cr_assert_fail("cannot close the store");
    sched_free(store.sched);
    io_free(store.io);
}

static struct slice value_of(uint32_t version, uint8_t room[VALUE_MAX])
{
    size_t len = version % 40 ? 20 + version % 60 : VALUE_MAX;
    rng_fill(&(struct rng){version}, room, len);
    store_le32(room, version);
    return slice_of(room, len);
}

static void change(struct store store)
{
    struct kv_batch batch = {0};
    uint8_t key[8], room[VALUE_MAX];
    size_t at = rng_below(&rng, KEYS);
    store_be64(key, at);
    model.changes++;
    model.versions[at] = rng_one_in(&rng, 6) ? 0 : model.changes;
    if (model.versions[at])
        kv_batch_put(&batch, slice_of(key, sizeof key), value_of(model.changes, room));
    else
        kv_batch_delete(&batch, slice_of(key, sizeof key));
    kv_batch_add_to_counter(&batch, 0, 1);
    if (kv_commit(store.kv, &batch, SPACE_WRITE))
        cr_assert_fail("cannot commit");
    kv_batch_free(&batch);
    while (sched_run_one(store.sched, ~0U))
        continue;
}

/* Leaves tables on several levels, and a tail of synced groups in the log. */
static void make_store(void)
{
    rng.state = test_setting("SEED", 1);
    struct simdisk *first = simdisk_new(rng.state);
    struct io *io = simdisk_io(first);
    super = tiny_super(io);
    super.reserve_units = 2;
    cr_assert_eq(kv_format(io, &super, NULL), 0);
    io_free(io);

    struct store store = open_store(first);
    while (model.changes < 3000)
        change(store);
    cr_assert_eq(kv_checkpoint(store.kv), 0);
    vlog_leave_segment(kv_log(store.kv)); /* so that the tail's groups lie end to end */
    for (int i = 0; i < TAIL_CHANGES; i++) {
        if (i == GOOD_CHANGES) {
            at_cut = model;
            cut_addr = align_up(vlog_end(kv_log(store.kv)), IO_BLOCK);
        }
        change(store);
        cr_assert_eq(kv_sync(store.kv), 0);
    }
    disk = simdisk_clone(first);
    close_store(store);
    simdisk_free(first);
}

static void free_store(void)
{
    simdisk_free(disk);
}

TestSuite(check, .init = make_store, .fini = free_store, .timeout = 120);

static struct state read_state(struct simdisk *of)
{
    struct simdisk *copy = simdisk_clone(of);
    struct store store = open_store(copy);
    struct state state = {.changes = kv_counter(store.kv, 0)};
    struct kv_iter *iter;
    struct slice key, value;
    uint8_t room[VALUE_MAX];
    int more = kv_iter_new(store.kv, slice_of(NULL, 0), slice_of(NULL, 0), &iter) ?: 1;
    while (more > 0 && (more = kv_iter_next(iter, &key)) > 0) {
        if (kv_iter_value(iter, &value) ||
            !slice_equal(value, value_of(load_le32(value.data), room)))
            cr_assert_fail("a value is wrong");
        state.versions[load_be64(key.data)] = load_le32(value.data);
    }
    if (more)
        cr_assert_fail("cannot list the keys: %d", more);
    kv_iter_free(iter);
    close_store(store);
    simdisk_free(copy);
    return state;
}

static bool holds(struct simdisk *on, const struct state *wanted)
{
    struct state state = read_state(on);
    return memcmp(&state, wanted, sizeof state) == 0;
}

/* ---- Checking ---- */

static bool hear_problem(void *context, enum kv_remedy remedy, const char *line)
{
    struct findings *findings = context;
    *(remedy == KV_REMEDY_SAFE ? &findings->safe : &findings->lossy) += 1;
    snprintf(findings->last_line, sizeof findings->last_line, "%s", line);
    return findings->mends >= (remedy == KV_REMEDY_SAFE ? MEND_SAFE : MEND_ALL);
}

static void hear_doubt(void *context, struct slice from, struct slice to)
{
    struct findings *findings = context;
    for (uint64_t at = 0; at < KEYS; at++) {
        uint64_t bytes = htobe64(at);
        struct slice key = slice_of(&bytes, sizeof bytes);
        if (!to.len || (slice_compare(from, key) <= 0 && slice_compare(key, to) <= 0))
            findings->in_doubt[at] = true;
    }
}

static struct findings check(struct simdisk *on, int mends)
{
    struct findings findings = {.mends = mends};
    struct kv_checker checker = {hear_problem, hear_doubt, NULL, &findings, MIB};
    struct io *io = simdisk_io(on);
    findings.result = kv_check_files(io, &checker, &findings.why);
    io_free(io);
    return findings;
}

static void assert_clean(struct simdisk *on)
{
    struct findings findings = check(on, MEND_NONE);
    if (findings.result || findings.safe || findings.lossy)
        cr_assert_fail("not clean: %s / %s", findings.last_line, findings.why.text);
}

static void forbid_change(void *context)
{
    (void)context;
    cr_assert_fail("a check that mends nothing changed the disk");
}

/* Checks without mending, then mends, and expects the same problems from both and then none. */
static struct findings mend(unsigned safe, unsigned lossy)
{
    simdisk_on_change(disk, forbid_change, NULL);
    struct findings findings = check(disk, safe ? MEND_NONE : MEND_SAFE);
    cr_assert_gt(findings.safe + findings.lossy, 0);
    simdisk_on_change(disk, NULL, NULL);

    findings = check(disk, lossy ? MEND_ALL : MEND_SAFE);
    cr_assert_eq(findings.result, 0, "%s", findings.why.text);
    cr_assert(findings.safe == safe && findings.lossy == lossy, "%u safe, %u lossy: %s",
              findings.safe, findings.lossy, findings.last_line);
    assert_clean(disk);
    return findings;
}

/* Returns how many keys are in doubt. All others must be right. */
static size_t assert_losses_announced(const struct findings *findings)
{
    struct state state = read_state(disk);
    size_t in_doubt = 0;
    for (size_t at = 0; at < KEYS; at++) {
        in_doubt += findings->in_doubt[at];
        if (state.versions[at] != model.versions[at] && !findings->in_doubt[at])
            cr_assert_fail("key %zu changed unannounced", at);
    }
    return in_doubt;
}

/* ---- Damaging ---- */

static struct manifest read_manifest(void)
{
    struct io *io = simdisk_io(disk);
    struct manifest manifest;
    unsigned stale;
    cr_assert_eq(manifest_read(io, super.salt, &manifest, &stale, NULL), 0);
    io_free(io);
    return manifest;
}

/* Without its keys. */
static struct table_info largest_table(enum table_kind kind)
{
    struct manifest manifest = read_manifest();
    struct table_info best = {0};
    for (size_t i = 0; i < manifest.table_count; i++)
        if (manifest.tables[i].info.kind == kind &&
            manifest.tables[i].info.size_bytes > best.size_bytes)
            best = manifest.tables[i].info;
    manifest_free(&manifest);
    cr_assert(best.number);
    return best;
}

static void flip_table(struct table_info info, uint64_t offset)
{
    simdisk_flip(disk, table_name(info.kind, info.number).text, offset, 0);
}

static void remove_file(struct simdisk *from, const char *name)
{
    struct io *io = simdisk_io(from);
    if (io_unlink(io, name) || io_sync_dir(io, IO_SYNC_REPAIR))
        cr_assert_fail("cannot remove %s", name);
    io_free(io);
}

static void lose_manifests(struct simdisk *from)
{
    remove_file(from, manifest_name(0));
    simdisk_flip(from, manifest_name(1), 40, 0);
}

static void damage_a_data_block(void)
{
    struct table_info info = largest_table(TABLE_KEYS);
    cr_assert_gt(info.filter_offset, 12 * KIB);
    flip_table(info, info.filter_offset / 2);
}

/* Hits the header of the group after the tail's first GOOD_CHANGES. */
static void damage_the_log(void)
{
    struct holder_id id = {.start = align_down(cut_addr, super.segment_bytes)};
    char name[IO_NAME_MAX];
    holder_name(&id, name);
    simdisk_flip(disk, name, cut_addr - id.start, 0);
}

/* ---- Crashes are no damage ---- */

static void check_crash_image(void *of)
{
    struct simdisk *image = simdisk_crash(of, rng_next(&rng));
    simdisk_on_change(image, forbid_change, NULL);
    struct findings findings = check(image, MEND_ALL);
    if (findings.result || findings.safe || findings.lossy)
        cr_assert_fail("a crash was taken for damage: %s %s", findings.last_line,
                       findings.why.text);
    simdisk_free(image);
}

static void run_with_hook(void (*hook)(void *context), int changes)
{
    simdisk_on_change(disk, hook, disk);
    struct store store = open_store(disk);
    while (changes--)
        change(store);
    close_store(store);
}

Test(check, no_crash_state_is_reported)
{
    run_with_hook(check_crash_image, 1500 * test_setting("SCALE", 1));
}

/* ---- Files kept twice ---- */

Test(check, a_bad_copy_of_a_superblock_or_manifest_is_rewritten)
{
    const char *names[] = {super_name(0), super_name(1), manifest_name(0), manifest_name(1)};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        simdisk_flip(disk, names[i], 50, 1);
        cr_assert(strstr(mend(1, 0).last_line, names[i]));
        remove_file(disk, names[i]);
        cr_assert(strstr(mend(1, 0).last_line, names[i]));
    }
    cr_assert(holds(disk, &model));
}

static void write_foreign_supers(void)
{
    struct io *io = simdisk_io(disk);
    struct super foreign = super;
    foreign.salt++;
    cr_assert_eq(super_write(io, &foreign), 0);
    io_free(io);
}

Test(check, one_superblock_of_another_store_is_replaced)
{
    struct io *io = simdisk_io(disk);
    cr_assert_eq(io_rename(io, super_name(1), "kept"), 0);
    write_foreign_supers();
    cr_assert_eq(io_rename(io, "kept", super_name(1)), 0);
    io_free(io);
    cr_assert(strstr(mend(1, 0).last_line, super_name(0)));
    cr_assert(holds(disk, &model));
}

Test(check, superblocks_of_another_store_destroy_nothing)
{
    write_foreign_supers();
    simdisk_on_change(disk, forbid_change, NULL);
    struct findings findings = check(disk, MEND_ALL);
    cr_assert(findings.result == -EUCLEAN && strstr(findings.why.text, "another store"));
}

Test(check, losing_both_superblocks_is_explained)
{
    remove_file(disk, super_name(0));
    remove_file(disk, super_name(1));
    simdisk_on_change(disk, forbid_change, NULL);
    struct findings findings = check(disk, MEND_ALL);
    cr_assert(findings.result == -EUCLEAN && strstr(findings.why.text, "backup"));

    struct simdisk *empty = simdisk_new(1);
    cr_assert_eq(check(empty, MEND_ALL).result, -EMEDIUMTYPE);
    simdisk_free(empty);
}

/* ---- Tables ---- */

Test(check, a_lost_header_filter_or_index_loses_no_key)
{
    for (int part = 0; part < 3; part++) {
        struct table_info info = largest_table(TABLE_KEYS);
        flip_table(info, (uint32_t[]){20, info.filter_offset + 20, info.size_bytes - 1}[part]);
        struct findings findings = mend(1, 0);
        cr_assert_eq(assert_losses_announced(&findings), 0);
    }
}

Test(check, a_bad_block_costs_only_its_own_keys)
{
    uint64_t entries = largest_table(TABLE_KEYS).entries;
    damage_a_data_block();
    struct findings findings = mend(0, 1);
    size_t in_doubt = assert_losses_announced(&findings);
    cr_assert(in_doubt && in_doubt < entries, "%zu in doubt", in_doubt);
}

Test(check, every_table_can_be_cut_or_lost)
{
    struct manifest manifest = read_manifest();
    struct simdisk *whole = disk;
    for (size_t i = 0; i < 2 * manifest.table_count; i++) {
        const struct table_info *info = &manifest.tables[i / 2].info;
        struct table_name name = table_name(info->kind, info->number);
        disk = simdisk_clone(whole);
        struct io *io = simdisk_io(disk);
        struct io_file *file = NULL;
        int err = i % 2 ? io_unlink(io, name.text)
                        : io_open(io, name.text, IO_WRITE, &file)
                              ?: io_truncate(file, info->filter_offset - 4);
        cr_assert_eq(err, 0);
        io_close(file);
        io_free(io);

        struct findings findings = info->kind == TABLE_KEYS ? mend(0, 1) : mend(1, 0);
        assert_losses_announced(&findings);
        simdisk_free(disk);
    }
    disk = whole;
    manifest_free(&manifest);
}

Test(check, a_safe_mend_is_made_though_a_lossy_one_is_declined)
{
    flip_table(largest_table(TABLE_GARBAGE), TABLE_HEADER_BYTES);
    damage_the_log();
    struct findings findings = check(disk, MEND_SAFE);
    cr_assert(findings.result == -EUCLEAN && findings.safe == 1 && findings.lossy == 1);
    mend(0, 1);
}

/* ---- The log ---- */

Test(check, a_damaged_log_is_cut_and_takes_changes_again)
{
    damage_the_log();
    cr_assert(strstr(mend(0, 1).last_line, "KiB of log"));
    model = at_cut;
    cr_assert(holds(disk, &model));
    run_with_hook(check_crash_image, 300);
    cr_assert(holds(disk, &model));
}

/* ---- The manifest ---- */

/* What was deleted may come back, but nothing else may differ. */
static void assert_rebuilt(struct simdisk *on, const struct state *wanted)
{
    struct state state = read_state(on);
    if (state.changes != wanted->changes)
        cr_assert_fail("%lu changes, not %lu", state.changes, wanted->changes);
    for (size_t at = 0; at < KEYS; at++)
        if (wanted->versions[at] && state.versions[at] != wanted->versions[at])
            cr_assert_fail("key %zu is wrong", at);
}

Test(check, a_lost_manifest_is_rebuilt_again_and_again)
{
    for (int round = 0; round < 3; round++) {
        lose_manifests(disk);
        struct findings findings = mend(0, 1);
        cr_assert(strstr(findings.last_line, "deleted files") && findings.in_doubt[0]);
        assert_rebuilt(disk, &model);
        if (round)
            run_with_hook(NULL, 500);
    }
}

static void transfer_manifests(uint8_t *bytes, size_t len, bool write)
{
    struct io *io = simdisk_io(disk);
    for (unsigned copy = 0; copy < MANIFEST_COPIES; copy++) {
        struct io_file *file;
        cr_assert_eq(io_open(io, manifest_name(copy), IO_WRITE, &file), 0);
        cr_assert_eq(write ? io_write(file, bytes, len, 0) : io_read(file, bytes, len, 0), 0);
        io_close(file);
    }
    io_free(io);
}

Test(check, an_old_manifest_does_not_cost_the_newer_tables)
{
    uint8_t *old = io_alloc(32 * KIB);
    transfer_manifests(old, 32 * KIB, false);
    run_with_hook(NULL, 3000);
    transfer_manifests(old, 32 * KIB, true);
    cr_assert(strstr(mend(0, 1).last_line, "older"));
    assert_rebuilt(disk, &model);
    free(old);
}

static void rebuild_crash_image(void *of)
{
    struct simdisk *image = simdisk_crash(of, rng_next(&rng));
    struct state wanted = read_state(image);
    lose_manifests(image);
    remove_file(image, manifest_name(1));
    struct findings findings = check(image, MEND_ALL);
    if (findings.result || findings.lossy != 1)
        cr_assert_fail("cannot rebuild: %s %s", findings.last_line, findings.why.text);
    assert_rebuilt(image, &wanted);
    simdisk_free(image);
}

Test(check, a_manifest_lost_in_any_crash_state_is_rebuilt)
{
    run_with_hook(rebuild_crash_image, 600 * test_setting("SCALE", 1));
}

/* ---- Interrupted repairs ---- */

static void damage_much(bool with_manifests)
{
    simdisk_flip(disk, super_name(0), 100, 0);
    damage_a_data_block();
    flip_table(largest_table(TABLE_GARBAGE), 30);
    damage_the_log();
    if (with_manifests)
        lose_manifests(disk);

    struct simdisk *mended = simdisk_clone(disk);
    cr_assert_eq(check(mended, MEND_ALL).result, 0);
    model = read_state(mended);
    simdisk_free(mended);
}

static void finish_repair(struct simdisk *image)
{
    struct findings findings = check(image, MEND_ALL);
    if (findings.result)
        cr_assert_fail("the second run failed: %s", findings.why.text);
    assert_clean(image);
    if (!holds(image, &model))
        cr_assert_fail("the second run gave another result");
    simdisk_free(image);
}

static void interrupt(void *of)
{
    finish_repair(simdisk_clone(of));
    for (uint64_t i = 0; i < 3 * test_setting("SCALE", 1); i++)
        finish_repair(simdisk_crash(of, rng_next(&rng)));
}

static void crash_at_every_call(void)
{
    simdisk_on_change(disk, interrupt, disk);
    cr_assert_eq(check(disk, MEND_ALL).result, 0);
}

Test(check, an_interrupted_repair_can_be_repeated)
{
    damage_much(false);
    crash_at_every_call();
}

Test(check, an_interrupted_rebuild_can_be_repeated)
{
    damage_much(true);
    crash_at_every_call();
}

static void note_change(void *changed)
{
    *(bool *)changed = true;
}

/* The kind SIMDISK_CALLS stands for allocations. Returns whether the nth call was reached. */
static bool fail_repair(enum simdisk_call call, uint64_t nth)
{
    struct simdisk *image = simdisk_clone(disk);
    bool is_alloc = call == SIMDISK_CALLS, changed = false;
    simdisk_on_change(image, note_change, &changed);
    uint64_t before = is_alloc ? alloc_count() : simdisk_count(image, call);
    if (is_alloc)
        alloc_fail(nth);
    else
        simdisk_fail(image, call, nth);
    int result = check(image, MEND_ALL).result;
    bool reached = (is_alloc ? alloc_count() : simdisk_count(image, call)) - before >= nth;
    if (is_alloc)
        alloc_fail(0);
    else
        simdisk_fail(image, call, 0);
    if (changed || !result)
        finish_repair(image);
    else
        simdisk_free(image);
    return reached;
}

static void fail_every_call(void)
{
    for (enum simdisk_call call = 0; call <= SIMDISK_CALLS; call++) {
        uint64_t nth = 1;
        while (fail_repair(call, nth))
            nth++;
        cr_assert_gt(nth, 2);
    }
}

Test(check, a_repair_that_failed_can_be_repeated)
{
    damage_much(false);
    fail_every_call();
}

Test(check, a_rebuild_that_failed_can_be_repeated)
{
    damage_much(true);
    fail_every_call();
}

/* ---- Scrub ---- */

static struct findings scrub(struct store store)
{
    struct findings findings = {0};
    struct kv_checker checker = {.problem = hear_problem, .context = &findings};
    uint64_t cursor = 0, bytes = 0;
    while ((findings.result = kv_scrub_step(store.kv, &cursor, &bytes, &checker)) > 0)
        change(store);
    cr_assert_eq(findings.result, 0);
    cr_assert_gt(bytes, 50 * KIB);
    return findings;
}

Test(check, scrub_sees_damage_behind_the_cache)
{
    struct store store = open_store(disk);
    struct findings findings = scrub(store);
    cr_assert_eq(findings.safe + findings.lossy, 0, "%s", findings.last_line);

    cr_assert_eq(kv_compact(store.kv), 0);
    damage_a_data_block();
    simdisk_flip(disk, super_name(1), 100, 0);
    simdisk_flip(disk, manifest_name(0), 100, 0);
    findings = scrub(store);
    cr_assert(findings.safe == 2 && findings.lossy == 1, "%u, %u", findings.safe, findings.lossy);
    close_store(store);
}
