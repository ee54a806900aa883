/* Inside kv: the newest entries, sorted in memory. One thread at a time may reserve and add, while
 * any number read without a lock. Nothing is removed or moved until the last reference goes. */
#pragma once

#include "kv/entry.h"

struct memtable;

/* `expected_bytes` sizes its filter and its steps of growth, and is no limit. Nothing big is
 * allocated before the first reservation. The caller gets one reference. */
int memtable_new(uint64_t expected_bytes, struct memtable **memtable_out);
void memtable_ref(struct memtable *memtable);   /* takes NULL */
void memtable_unref(struct memtable *memtable); /* takes NULL */

/* Makes room for the next `entries` adds, whose keys and inline values come to at most `bytes`.
 * Reservations do not add up, and one that goes unused costs nothing. Returns 0 or -ENOMEM. */
int memtable_reserve(struct memtable *memtable, size_t entries, size_t bytes);

/* Copies the entry into reserved room. Of two with the same key and sequence number, the later
 * comes first. Readers may see it at once, so a batch is hidden by the number that they read at. */
void memtable_add(struct memtable *memtable, const struct entry *entry);

/* A tombstone counts as found. The entry's bytes last as long as the memtable. */
bool memtable_get(const struct memtable *memtable, const struct lookup *lookup,
                  struct entry *entry_out);

/* What its entries take in memory, and their number. Both are 0 when it is empty. */
uint64_t memtable_bytes(const struct memtable *memtable);
uint64_t memtable_entries(const struct memtable *memtable);

/* The memtable must outlive the cursor, which may or may not see later adds. */
int memtable_cursor_new(const struct memtable *memtable, struct cursor **cursor_out);
