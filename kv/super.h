/* The superblock: what makes a directory a store, and the sizes that are fixed for its life. It is
 * kept twice. */
#pragma once

#include "base/io.h"

enum { SUPER_VERSION = 1, SUPER_ID_BYTES = 16, SUPER_LABEL_MAX = 255 };

struct super {
    uint32_t version;
    /* A program that does not know one of these flags may write, may only read, or must refuse. */
    uint64_t features_write, features_read, features_refuse;
    uint8_t id[SUPER_ID_BYTES];
    uint64_t salt; /* seeds checksums; never shown, so file contents cannot pose as records */
    int64_t created_s;
    uint64_t cap_bytes; /* 0 for none */
    uint64_t segment_bytes;
    uint64_t unit_bytes; /* the most that a table holds, and the size of a reserve file */
    uint32_t reserve_units;
    char label[SUPER_LABEL_MAX + 1];
};

/* Fills in a new identity, and sizes that suit `cap_bytes`. Refuses a cap that is too small and a
 * label that is too long. */
int super_init(struct io *io, uint64_t cap_bytes, const char *label, struct super *super_out,
               struct why *why);

/* Reads either good copy. Returns -EMEDIUMTYPE if the directory is no store, -EPROTONOSUPPORT for
 * a format that this program cannot open (for writing, if `writable`), -EUCLEAN if both copies are
 * damaged. `damaged_copies_out` may be NULL. */
int super_read(struct io *io, bool writable, struct super *super_out, unsigned *damaged_copies_out,
               struct why *why);

/* Durably writes each copy that does not already hold this. */
int super_write(struct io *io, const struct super *super);

/* ---- The bytes of one copy, which fill one block ---- */

enum { SUPER_COPIES = 2 };

const char *super_name(unsigned copy);
void super_encode(const struct super *super, uint8_t block_out[IO_BLOCK]);

/* Returns -EMEDIUMTYPE without the magic, -EUCLEAN for damage, and -EPROTONOSUPPORT, with only
 * `version` set, for a newer version. It does not judge the feature flags. */
int super_decode(const uint8_t block[IO_BLOCK], struct super *super_out);
