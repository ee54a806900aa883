/* What a libFuzzer target is made of. A target lists some decoders, and the first byte of an input
 * chooses among them. The checksums of stored bytes ignore those bytes here, so that a changed
 * record still passes; an input that changes the checksum itself is refused as usual. */
#pragma once

#include "base/codec.h"
#include "base/msg.h"

struct decoder {
    void (*feed)(struct slice input);
    void (*make_seeds)(void); /* calls seed_add() with what the encoders write */
};

/* Each target defines these. */
extern const struct decoder decoders[];
extern const size_t decoder_count;

void seed_add(struct slice bytes);

_Noreturn void fuzz_fail(const char *format, ...) PRINTF_LIKE(1);

#define REQUIRE(condition) \
    ((condition) ? (void)0 : fuzz_fail("%s:%d: not true: %s", __FILE__, __LINE__, #condition))

/* A copy of exactly `len` bytes, cut or filled with zeros. Release it with free(). */
void *fuzz_copy(struct slice input, size_t len);
