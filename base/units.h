/* Sizes as people type and read them. */
#pragma once

#include "base/slice.h"

/* Takes bytes, or a number such as 512M, 512m, 512MB, 512MiB or 1.5G; units are powers of 1024.
 * Returns -EINVAL or -ERANGE. */
int units_parse_size(const char *text, uint64_t *bytes_out);

struct units_text {
    char text[24];
};

/* Such as "1.5 GiB". */
struct units_text units_size(uint64_t bytes);
