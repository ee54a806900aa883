/* Puts a store that may hold anything through all that a user could do with it. */
#pragma once

#include "tests/support/simdisk.h"

/* As it is, the store may give any error, but nothing may crash or go on for ever. Once fsck has
 * repaired it, it must check clean, give no EIO, and still check clean after use. Frees `disk`.
 * TRACE=1 prints what fsck and the store say. */
void exercise(struct simdisk *disk);
