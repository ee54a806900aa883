/* Harming each file of a store in each way, one at a time. */
#pragma once

#include "tests/sim/trial.h"

/* Fills the trial's store, and closes it or leaves it with a log to replay. Each harmed copy must
 * give right bytes or a clear error, and after a repair, and a power cut after that, must be clean
 * and readable. Returns false for a violation, and counts the copies in `judged`. */
bool scenario_harm(struct trial *trial);

/* Fills a store likewise, damages each of its tables in turn, and cuts the power at each I/O of the
 * repair. Repairing again must end with the same files as a repair that was left alone. */
bool scenario_cut_repair(struct trial *trial);
