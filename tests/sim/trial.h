/* A rig under threat of crashes. It remembers each state that a crash may still go back to, takes
 * images of the disk as it changes, and judges every image: fsck finds it clean, it opens to one of
 * those states, it takes new writes, and fsck finds it clean again. Judging is itself a trial, so
 * recoveries are crashed too.
 *
 * Nothing here asserts. A call returns false for a violation, and `rig.why` describes it. */
#pragma once

#include "tests/model/rig.h"

struct conditions {
    uint64_t cap_bytes;
    uint64_t host_bytes; /* if not 0, the host has this much, and takes back all that is released */
    bool no_punch;
    bool skips_syncs;
    enum io_sync_site skipped_site;
    bool checks_space; /* each image must also end with its dead bytes collected */
};

struct trial {
    struct rig rig;
    struct conditions conditions;
    uint64_t image_odds; /* one moment in so many gives an image; 0 for none */
    uint64_t judged;     /* images, and images of images */

    struct rng rng;
    unsigned depth;
    struct past_state *history; /* the model's state is last */
    size_t history_count;
    _Atomic size_t synced;
    bool is_in_doubt;     /* the state before the last may be durable, whatever is synced later */
    struct image *images; /* waiting to be judged */
    size_t image_count;
};

/* Formats and opens a store. Call trial_free() whatever the result. */
bool trial_start(struct trial *trial, const struct conditions *conditions, uint64_t seed);
void trial_free(struct trial *trial);

enum ending { POWER_CUT, KILLED };

/* Sets up `child` on what that ending would leave now. It is closed, and takes no images yet. */
void trial_fork(struct trial *trial, enum ending ending, struct trial *child);

/* Opens the store, which must be in one of the states that its past allows. */
bool trial_recover(struct trial *trial);

/* Ends the run so, and goes on from what is left. */
bool trial_restart(struct trial *trial, enum ending ending);

/* As the calls of rig.h. */
bool trial_apply(struct trial *trial, const struct op *op);
bool trial_run(struct trial *trial, uint64_t op_count);
bool trial_idle(struct trial *trial, uint64_t ns);
bool trial_close(struct trial *trial);

/* Closes the store, rolls it back to one of its snapshots, and opens it again. */
bool trial_roll_back(struct trial *trial);

/* Makes a new file, writes to it, and syncs. */
bool trial_write_more(struct trial *trial);

/* Judges what that ending would leave now. */
bool trial_judge(struct trial *trial, enum ending ending);
