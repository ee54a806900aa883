/* XXH3, with the widest vector code that the CPU has. No checksum is zero, so a record that is all
 * zeros never passes. */
#pragma once

#include "base/slice.h"

/* The seed binds a record to its place: its store, and its address or file number. */
uint64_t checksum64(struct slice bytes, uint64_t seed);

/* For bytes whose checksum is kept with the pointer to them, and so needs no seed. */
uint32_t checksum32(struct slice bytes);
