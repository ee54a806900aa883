/* Inside kv: one version of one key, and the cursor that walks such entries. Entries are ordered by
 * key, and within a key from the highest sequence number down. */
#pragma once

#include "base/checksum.h"
#include "kv/batch.h"

#define SEQ_LATEST UINT64_MAX

enum entry_kind { ENTRY_INLINE, ENTRY_POINTER, ENTRY_TOMBSTONE, ENTRY_KINDS };

/* A value that lies in the log. */
struct value_pointer {
    vlog_addr addr;
    uint32_t len;      /* 1 to KV_VALUE_MAX */
    uint32_t checksum; /* checksum32() of the value */
};

struct entry {
    struct slice key; /* at most KV_KEY_MAX bytes */
    uint64_t seq;
    enum entry_kind kind;
    uint8_t absorbed;   /* how many older versions a memtable dropped in favour of this one */
    struct slice value; /* at most KV_VALUE_MAX bytes; empty unless ENTRY_INLINE */
    /* Where the value lies, for ENTRY_POINTER. An inline entry in a memtable may have `addr` alone
     * set, to say where the log has a copy of its value as part of its batch. */
    struct value_pointer pointer;
};

/* Notes where the log has an inline entry's value, so that a flush can write a pointer to it and
 * need not copy it (TRIAD-LOG). The value must point into `bytes`, which lie in the log at `addr`.
 * Short values are left alone: they take less room in a table than a pointer would, together with
 * the record of the dead bytes around them. */
static inline void entry_note_address(struct entry *entry, struct slice bytes, vlog_addr addr)
{
    enum { WORTH_A_POINTER_BYTES = 64 };

    if (entry->value.len >= WORTH_A_POINTER_BYTES)
        entry->pointer.addr = addr + (size_t)(entry->value.data - bytes.data);
}

static inline int entry_compare(const struct entry *a, const struct entry *b)
{
    /* Most keys differ within their first word, which is quicker to compare than to pass on. */
    if (a->key.len >= sizeof(uint64_t) && b->key.len >= sizeof(uint64_t)) {
        uint64_t first_a = load_be64(a->key.data), first_b = load_be64(b->key.data);
        if (first_a != first_b)
            return first_a < first_b ? -1 : 1;
    }
    return slice_compare(a->key, b->key) ?: (a->seq < b->seq) - (a->seq > b->seq);
}

/* A key's first eight bytes as a number, padded with zeros. It never falls as keys rise. */
static inline uint64_t key_word(struct slice key)
{
    uint64_t word = 0;

    if (key.len >= sizeof word)
        return load_be64(key.data);
    for (size_t i = 0; i < sizeof word; i++)
        word = word << 8 | (i < key.len ? key.data[i] : 0);
    return word;
}

static inline bool key_is_reserved(struct slice key)
{
    return key.len && key.data[0] == KV_RESERVED_PREFIX;
}

/* Tables store filters of this hash, so it is part of the format. */
static inline uint64_t key_hash(struct slice key)
{
    return checksum64(key, 0);
}

/* Asks for the newest version of a key that is no newer than `seq`. A get makes one and passes it
 * to each memtable and table, so the key is hashed only once. */
struct lookup {
    struct slice key;
    uint64_t seq, hash;
};

static inline struct lookup lookup_of(struct slice key, uint64_t seq)
{
    return (struct lookup){key, seq, key_hash(key)};
}

/* Yields every entry of its source, old versions included, in order. A new cursor is not valid
 * until it has been given a seek. After an error `err` stays set and `valid` stays false. Not
 * thread-safe. */
struct cursor {
    const struct cursor_ops *ops;
    struct entry entry; /* if `valid`; its bytes last until the cursor moves */
    bool valid;
    int err;
};

struct cursor_ops {
    void (*seek)(struct cursor *cursor, struct slice key);
    void (*next)(struct cursor *cursor);
    void (*free)(struct cursor *cursor);
};

/* Goes to the newest version of the first key that is not below `key`; an empty key is the start.
 * `key` must not point into the cursor's own entry. Returns `valid`. */
static inline bool cursor_seek(struct cursor *cursor, struct slice key)
{
    if (!cursor->err)
        cursor->ops->seek(cursor, key);
    return cursor->valid;
}

/* Goes to the next entry. Returns `valid`. */
static inline bool cursor_next(struct cursor *cursor)
{
    if (cursor->valid)
        cursor->ops->next(cursor);
    return cursor->valid;
}

/* Takes NULL. */
static inline void cursor_free(struct cursor *cursor)
{
    if (cursor)
        cursor->ops->free(cursor);
}
