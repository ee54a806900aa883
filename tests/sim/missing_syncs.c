/* Proof that the crash tests can fail: with any one kind of sync left out, they do. */
#include <stdio.h>

#include "tests/sim/budget.h"
#include "tests/sim/harm.h"
#include "tests/sim/scenarios.h"

TestSuite(missing_syncs, .timeout = SIM_TIMEOUT_S);

enum { MOST_SEEDS = 100 };

/* The same scenarios pass in crash.c and damage.c, with every sync in place. */
static const struct {
    const char *name;
    bool (*scenario)(struct trial *trial);
    struct conditions conditions;
} sites[IO_SYNC_SITES] = {
    [IO_SYNC_FORMAT] = {"format", scenario_random, {0}},
    [IO_SYNC_LOG] = {"log", scenario_random, {0}},
    [IO_SYNC_LOG_NAME] = {"log name", scenario_random, {0}},
    [IO_SYNC_REPLAYED] = {"replayed", scenario_generations, {0}},
    [IO_SYNC_TABLE] = {"table", scenario_random, {0}},
    [IO_SYNC_TABLE_NAME] = {"table name", scenario_random, {0}},
    [IO_SYNC_MANIFEST] = {"manifest", scenario_random, {0}},
    [IO_SYNC_PACK] = {"pack", scenario_collection, {.checks_space = true, .no_punch = true}},
    [IO_SYNC_PACK_NAME] = {"pack name",
                           scenario_collection,
                           {.checks_space = true, .no_punch = true}},
    [IO_SYNC_FREED] = {"freed", scenario_collection, {.checks_space = true}},
    [IO_SYNC_REPAIR] = {"repair", scenario_cut_repair, {0}},
};

static bool is_missed(enum io_sync_site site, uint64_t seed)
{
    struct conditions conditions = sites[site].conditions;
    conditions.skips_syncs = true;
    conditions.skipped_site = site;
    struct trial trial;
    bool violated = !trial_start(&trial, &conditions, seed) || !sites[site].scenario(&trial);
    if (violated)
        printf("without %s syncs, seed %" PRIu64 ": %.150s\n", sites[site].name, seed,
               trial.rig.why.text);
    trial_free(&trial);
    return violated;
}

Test(missing_syncs, each_kind_is_missed)
{
    for (enum io_sync_site site = 0; site < IO_SYNC_SITES; site++) {
        cr_assert(sites[site].scenario, "sync site %d needs a scenario", site);
        uint64_t seed = 1;
        while (seed <= MOST_SEEDS && !is_missed(site, seed))
            seed++;
        cr_expect_leq(seed, MOST_SEEDS, "nothing went wrong without %s syncs", sites[site].name);
    }
}
