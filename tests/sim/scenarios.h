/* Seeded runs for a trial that has been started. Each returns false for a violation. */
#pragma once

#include "tests/sim/trial.h"

/* Random operations, then an unmount. */
bool scenario_random(struct trial *trial);

/* The same, with background work on threads. The seed decides only the operations. */
bool scenario_threaded(struct trial *trial);

/* Short lives, each going on from the crash or the kill that ended the last. */
bool scenario_generations(struct trial *trial);

/* Files of mixed sizes side by side, most of which are then deleted, so that GC has to punch, drop
 * and repack. Images are taken only while it does. */
bool scenario_collection(struct trial *trial);
