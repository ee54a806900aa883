/* The entry points that libFuzzer calls, and the checksums that it can get past. */
#include "tests/fuzz/fuzz.h"

#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/support/rng.h"

/* ---- Checksums, by the linker's --wrap ---- */

uint64_t __real_checksum64(struct slice bytes, uint64_t seed);

/* A record's seed comes from the store's salt. Small seeds are for hashing keys and names, which
 * must go on working, and for the superblock, whose target sets the checksum itself. */
uint64_t __wrap_checksum64(struct slice bytes, uint64_t seed)
{
    volatile uint8_t last = bytes.len ? bytes.data[bytes.len - 1] : 0; /* for ASan to judge */

    (void)last;
    return seed <= UINT16_MAX ? __real_checksum64(bytes, seed) : rng_next(&(struct rng){seed});
}

uint32_t __wrap_checksum32(struct slice bytes)
{
    return (uint32_t)__wrap_checksum64(bytes, UINT64_MAX);
}

/* ---- For the targets ---- */

void fuzz_fail(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    vfprintf(stderr, format, args);
    va_end(args);
    fputc('\n', stderr);
    abort();
}

void *fuzz_copy(struct slice input, size_t len)
{
    void *copy = calloc(1, len);

    REQUIRE(copy);
    if (input.len)
        memcpy(copy, input.data, min_u64(input.len, len));
    return copy;
}

static struct {
    const char *dir;
    unsigned decoder, count;
} seeds;

void seed_add(struct slice bytes)
{
    char path[PATH_MAX];

    snprintf(path, sizeof path, "%s/%u-%03u", seeds.dir, seeds.decoder, seeds.count++);
    FILE *file = fopen(path, "we");
    REQUIRE(file && fputc((int)seeds.decoder, file) != EOF);
    REQUIRE(!bytes.len || fwrite(bytes.data, bytes.len, 1, file) == 1);
    REQUIRE(fclose(file) == 0);
}

/* ---- For libFuzzer ---- */

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    (void)argc, (void)argv;
    seeds.dir = getenv("FUZZ_WRITE_SEEDS");
    if (!seeds.dir)
        return 0;
    for (; seeds.decoder < decoder_count; seeds.decoder++) {
        seeds.count = 0;
        decoders[seeds.decoder].make_seeds();
        REQUIRE(seeds.count > 0);
    }
    exit(0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size)
        decoders[data[0] % decoder_count].feed(slice_of(data + 1, size - 1));
    return 0;
}
