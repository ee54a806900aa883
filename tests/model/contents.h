/* The bytes of a file in the model: a sorted array of the blocks that are not all zero. Equal bytes
 * therefore have one form, however they came about. */
#pragma once

#include "fs/fs.h"

struct content_block {
    uint64_t index, digest;
    uint8_t *bytes;
};

/* All zero is an empty file. */
struct contents {
    struct content_block *blocks;
    size_t count;
};

void contents_free(struct contents *contents);
void contents_read(const struct contents *contents, void *bytes, size_t len, uint64_t offset);
void contents_write(struct contents *contents, struct slice bytes, uint64_t offset);

/* Takes time by the blocks that exist, not by the length of [from, to). */
void contents_zero(struct contents *contents, uint64_t from, uint64_t to);

uint64_t contents_digest(const struct contents *contents);

/* The offset of the first byte that differs, or UINT64_MAX. */
uint64_t contents_first_difference(const struct contents *a, const struct contents *b);
