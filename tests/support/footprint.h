/* What a store takes on its host, measured from outside while its daemon runs. */
#pragma once

#include <stdint.h>

/* The bytes allocated to the files in `dir`. du would count both a file that goes and the one that
 * then takes its room; this never gives more than the files held at one moment. Returns 0 if the
 * directory cannot be read. */
uint64_t footprint_bytes(const char *dir);
