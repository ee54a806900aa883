/* Bursty writes, in an open loop: uniform updates are due at fixed times, in peaks and valleys of
 * equal length. Latency runs from when a write was due, so a stall counts against every write that
 * queued behind it. The client sleeps until `poll_ns` before a write is due, and then polls the
 * clock. */
#include <inttypes.h>
#include <stdio.h>
#include <sys/prctl.h>

#include "tests/bench/kv/latency.h"
#include "tests/bench/kv/meter.h"
#include "tests/bench/kv/must.h"
#include "tests/bench/kv/workload.h"

#define STALL_NS (100 * MILLISECOND_NS)

struct second {
    uint64_t p99_ns, max_ns;
};

static double microseconds(uint64_t ns)
{
    return (double)ns / 1000;
}

static struct second run_second(struct worker *worker, uint64_t start_ns, uint64_t rate,
                                struct latency *all)
{
    uint64_t poll_ns = worker->bench->settings.poll_ns;
    struct latency own = {0};

    for (uint64_t i = 0; i < rate; i++) {
        uint64_t due_ns = start_ns + i * SECOND_NS / rate;
        if (meter_now_ns() + poll_ns < due_ns)
            meter_sleep_until(due_ns - poll_ns);
        while (meter_now_ns() < due_ns)
            continue;
        worker_put(worker, rng_below(&worker->rng, worker->bench->records));
        uint64_t ns = meter_now_ns() - due_ns;
        latency_add(&own, ns);
        latency_add(all, ns);
    }
    return (struct second){latency_quantile_ns(&own, 0.99), own.max_ns};
}

static void report(const struct second *seconds, uint64_t count, const struct latency *all)
{
    uint64_t stalled = 0;

    for (uint64_t i = 0; i < count; i++) {
        stalled += seconds[i].max_ns >= STALL_NS;
        printf("second %" PRIu64 " %.0f %.0f\n", i, microseconds(seconds[i].p99_ns),
               microseconds(seconds[i].max_ns));
    }
    print_figure("burst", "p50_us", microseconds(latency_quantile_ns(all, 0.5)));
    print_figure("burst", "p99_us", microseconds(latency_quantile_ns(all, 0.99)));
    print_figure("burst", "p999_us", microseconds(latency_quantile_ns(all, 0.999)));
    print_figure("burst", "max_us", microseconds(all->max_ns));
    print_figure("burst", "stalled_seconds", (double)stalled);
}

struct work_done burst_run(struct bench *bench)
{
    const struct settings *settings = &bench->settings;
    struct second *seconds = must_allocate(settings->burst_s * sizeof *seconds);
    struct worker worker = worker_new(bench);
    struct latency all = {0};

    /* By default a sleep may last 50 microseconds too long, which would hide a quick write. */
    if (prctl(PR_SET_TIMERSLACK, 1))
        err(EXIT_FAILURE, "cannot set the timer's slack");
    uint64_t start_ns = meter_now_ns();
    for (uint64_t i = 0; i < settings->burst_s; i++) {
        uint64_t rate = i / settings->phase_s % 2 ? settings->valley_rate : settings->peak_rate;
        seconds[i] = run_second(&worker, start_ns + i * SECOND_NS, rate, &all);
    }
    report(seconds, settings->burst_s, &all);

    struct work_done done = {all.count, worker.written_bytes};
    worker_free(&worker);
    free(seconds);
    return done;
}
