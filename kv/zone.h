/* Inside kv: what the ledger knows of one zone, an aligned stretch of the log's addresses. */
#pragma once

#include "kv/ranges.h"

/* No segment is smaller, and a word has a bit for each of its blocks. */
enum { ZONE_BYTES = 64 * IO_BLOCK, ZONE_ENCODED_MAX = 1 + VARINT_MAX_BYTES + ZONE_BYTES / 8 };

/* Two sets of ranges within the zone. */
struct zone {
    vlog_addr start;
    struct buf dead;
    struct buf punched; /* only whole blocks are kept */
};

void zone_free(struct zone *zone);

/* Replaces the contents of `out`. */
void zone_encode(const struct zone *zone, struct buf *out);

/* Fills the sets of a zone whose `start` is given. Returns 0, -ENOMEM, or -EUCLEAN with both sets
 * empty. */
int zone_decode(struct slice bytes, struct zone *zone);
