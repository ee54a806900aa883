/* Checks of a whole store. Each returns false, with the reason in the rig, if the store fails it.
 */
#pragma once

#include "fsck/fsck.h"
#include "tests/model/rig.h"

/* Runs fsck, with the data, on a closed store. Leaves its first report in the rig's `why`. */
int run_fsck(struct rig *rig, enum fsck_mode mode, struct fsck_result *result_out);

/* fsck finds no problem in the closed store, and changes nothing. */
bool check_with_fsck(struct rig *rig, const char *when);

/* Left idle, the open store gives back the room of all that is dead. */
bool check_garbage_goes(struct rig *rig);
