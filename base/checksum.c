#include "base/checksum.h"

#include <xxhash.h>
#ifdef __x86_64__
#include <xxh_x86dispatch.h>
#endif

uint64_t checksum64(struct slice bytes, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes.data, bytes.len, seed) ?: 1;
}

uint32_t checksum32(struct slice bytes)
{
    return (uint32_t)XXH3_64bits(bytes.data, bytes.len) ?: 1;
}
