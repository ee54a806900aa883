/* Usage: kvbench ENGINE DIR [SETTING=VALUE...] [SWITCH=VALUE...] WORKLOAD...
 * Makes a store in the new directory DIR, runs the workloads in turn, and prints lines of
 * "workload figure value". A workload that writes ends only when the engine has flushed its
 * memtable and come to rest, so the work that it put off counts in its rate and its bytes.
 *
 * The settings are below, the switches in shalefs.c, and the workloads in workload.c. */
#include <sys/stat.h>

#include "base/units.h"
#include "tests/bench/kv/meter.h"
#include "tests/bench/kv/must.h"
#include "tests/bench/kv/oracle.h"
#include "tests/bench/kv/workload.h"
#include "tests/support/footprint.h"

static const struct engine *const ENGINES[] = {&SHALEFS, &ROCKSDB, &ROCKSDB_BLOBS, &LEVELDB,
                                               &FLOOR};

static const struct {
    const char *name;
    size_t offset;
    uint64_t usual;
} SETTINGS[] = {
    {"memory", offsetof(struct settings, memory_bytes), 64 * MIB},
    {"data", offsetof(struct settings, data_bytes), 320 * MIB},
    {"value", offsetof(struct settings, value_bytes), KIB},
    {"clients", offsetof(struct settings, clients), 4},
    {"run_ms", offsetof(struct settings, run_ms), 4000},
    {"written", offsetof(struct settings, written_bytes), 320 * MIB},
    {"burst_s", offsetof(struct settings, burst_s), 60},
    {"peak_rate", offsetof(struct settings, peak_rate), 30000},
    {"valley_rate", offsetof(struct settings, valley_rate), 5000},
    {"phase_s", offsetof(struct settings, phase_s), 5},
    {"poll_ns", offsetof(struct settings, poll_ns), 1},
};

/* ---- Arguments ---- */

static uint64_t *setting_at(struct settings *settings, size_t index)
{
    return (uint64_t *)(void *)((char *)settings + SETTINGS[index].offset);
}

static bool parse_setting(struct settings *settings, const char *text)
{
    for (size_t i = 0; i < COUNT_OF(SETTINGS); i++) {
        const char *value = value_of(text, SETTINGS[i].name);
        if (!value)
            continue;
        if (units_parse_size(value, setting_at(settings, i)) || !*setting_at(settings, i))
            errx(EXIT_FAILURE, "%s: that is not a positive number", text);
        return true;
    }
    return false;
}

/* Returns the arguments that are left: the workloads. */
static char **parse_settings(char **arguments, struct settings *settings, char **switches)
{
    for (size_t i = 0; i < COUNT_OF(SETTINGS); i++)
        *setting_at(settings, i) = SETTINGS[i].usual;
    for (; *arguments && strchr(*arguments, '='); arguments++)
        if (!parse_setting(settings, *arguments))
            *switches++ = *arguments;
    if (settings->value_bytes < ORACLE_MIN_VALUE_BYTES)
        errx(EXIT_FAILURE, "a value must have at least %d bytes", ORACLE_MIN_VALUE_BYTES);
    return arguments;
}

static const struct engine *engine_named(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(ENGINES); i++)
        if (strcmp(name, ENGINES[i]->name) == 0)
            return ENGINES[i];
    errx(EXIT_FAILURE, "the engines are shalefs, rocksdb, blobdb, leveldb and floor");
}

/* ---- Ticks ---- */

struct ticker {
    struct bench *bench;
    atomic_bool must_end;
};

/* Has the peers sync once a second, which is the most that ours lets pass. */
static void *run_ticks(void *context)
{
    struct ticker *ticker = context;
    struct bench *bench = ticker->bench;
    uint64_t synced_ns = meter_now_ns();

    while (bench->engine->tick && !ticker->must_end) {
        uint64_t now = meter_now_ns();
        bool is_sync_due =
            now - synced_ns >= SECOND_NS && atomic_exchange(&bench->has_unsynced, false);
        if (is_sync_due)
            synced_ns = now;
        bench->engine->tick(bench->store, is_sync_due);
        meter_sleep_until(now + ENGINE_TICK_NS);
    }
    return NULL;
}

/* ---- Measuring ---- */

struct counts {
    uint64_t device_written, own_written, own_read, tree;
};

static struct counts count_bytes(const struct bench *bench, const char *dir)
{
    return (struct counts){
        .device_written = meter_device_written_bytes(dir),
        .own_written = meter_own_written_bytes(),
        .own_read = meter_own_read_bytes(),
        .tree = bench->engine->tree_bytes ? bench->engine->tree_bytes(bench->store) : 0,
    };
}

static void measure(struct bench *bench, const char *dir, const char *name)
{
    workload_prepare(bench, name);
    struct counts before = count_bytes(bench, dir);
    uint64_t start_ns = meter_now_ns();
    struct work_done done = workload_run(bench, name);
    uint64_t ended_ns = meter_now_ns(), rested_ns = ended_ns;

    if (done.written_bytes) {
        bench->has_unsynced = false;
        bench->engine->flush(bench->store);
        rested_ns = meter_await_rest(dir);
    }
    struct counts after = count_bytes(bench, dir);
    double seconds = (double)(rested_ns - start_ns) / SECOND_NS;

    print_figure(name, "rate", (double)done.operations / seconds);
    print_figure(name, "operations", (double)done.operations);
    print_figure(name, "seconds", seconds);
    print_figure(name, "leftover_seconds", (double)(rested_ns - ended_ns) / SECOND_NS);
    print_figure(name, "user_mib", (double)done.written_bytes / MIB);
    print_figure(name, "device_mib", (double)(after.device_written - before.device_written) / MIB);
    print_figure(name, "own_mib", (double)(after.own_written - before.own_written) / MIB);
    print_figure(name, "read_mib", (double)(after.own_read - before.own_read) / MIB);
    print_figure(name, "tree_mib", (double)(after.tree - before.tree) / MIB);
    print_figure(name, "store_mib", (double)footprint_bytes(dir) / MIB);
    print_figure(name, "memory_mib", (double)meter_peak_memory_bytes() / MIB);
}

int main(int argc, char **argv)
{
    if (argc < 4)
        errx(EXIT_FAILURE, "usage: kvbench ENGINE DIR [NAME=VALUE...] WORKLOAD...");
    struct bench bench = {.engine = engine_named(argv[1]),
                          .insert_lock = PTHREAD_MUTEX_INITIALIZER};
    const char *dir = argv[2];
    char **switches = must_allocate((size_t)argc * sizeof *switches);
    char **workloads = parse_settings(argv + 3, &bench.settings, switches);

    if (*switches && bench.engine != &SHALEFS)
        errx(EXIT_FAILURE, "%s is not a setting, and only shalefs has switches", *switches);
    if (mkdir(dir, S_IRWXU))
        err(EXIT_FAILURE, "%s", dir);
    oracle_start(bench.settings.value_bytes);
    bench.store =
        bench.engine->open(&(struct engine_config){dir, bench.settings.memory_bytes, switches});
    struct ticker ticker = {.bench = &bench};
    pthread_t ticks = must_start(run_ticks, &ticker);

    for (; *workloads; workloads++)
        measure(&bench, dir, *workloads);

    ticker.must_end = true;
    pthread_join(ticks, NULL);
    bench.engine->close(bench.store);
    free(switches);
    return EXIT_SUCCESS;
}
