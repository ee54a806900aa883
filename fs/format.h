/* The filesystem's keys and values, for the library and for fsck. Decoders are pure functions that
 * return false for bytes that no encoder writes.
 *
 * What holds between keys:
 * - A name key and a slot key stand for each directory entry, and agree.
 * - A regular file of up to FS_INLINE_MAX bytes has its contents in its inode, and no window that
 *   a cut does not hide. A larger one has none in its inode, and no such block past its size.
 * - An orphan key exists for exactly the inodes that have no link or have cuts. */
#pragma once

#include "fs/fs.h"

enum {
    FS_INLINE_MAX = 1024,
    FS_WINDOW_BLOCKS = 16,
    FS_WINDOW = FS_WINDOW_BLOCKS * FS_BLOCK,
    FS_CUTS_MAX = 8,
    FS_FIRST_SLOT = 2, /* after "." and ".." */
};

#define FS_INO_END ((uint64_t)1 << 56)
#define FS_SLOT_END ((uint64_t)1 << 39)
#define FS_WINDOW_END (FS_SIZE_MAX / FS_WINDOW + 1)

/* The tree's counters. */
enum { FS_COUNTER_LAST_INO, FS_COUNTER_INODES };

/* ---- Keys ---- */

enum key_type { KEY_INODE = 1, KEY_XATTR, KEY_NAME, KEY_SLOT, KEY_WINDOW, KEY_ORPHAN = 0xf0 };

struct key {
    size_t len;
    uint8_t bytes[9 + FS_NAME_MAX];
};

static inline struct slice key_slice(const struct key *key)
{
    return slice_of(key->bytes, key->len);
}

/* Each fills `key` and returns its bytes. With an empty name, or no number, they give the bound
 * that comes before all keys of that type. */
struct slice key_plain(struct key *key, uint64_t ino, enum key_type type); /* inode, orphan */
struct slice key_named(struct key *key, uint64_t ino, enum key_type type, struct slice name);
struct slice key_numbered(struct key *key, uint64_t ino, enum key_type type, uint64_t number);

struct key_parts {
    enum key_type type;
    uint64_t ino;
    struct slice name; /* xattr, name */
    uint64_t number;   /* slot, window */
};

bool key_decode(struct slice key, struct key_parts *parts_out);

/* 0, -ENAMETOOLONG, or -EINVAL for what cannot name a directory entry. */
int name_check(struct slice name);

/* ---- Inodes ---- */

/* Windows in [first, end) of a lower generation read as holes, and wait to be deleted. */
struct cut {
    uint64_t generation, first, end;
};

enum { INODE_LINKABLE = 1 }; /* made without a name, and not yet given one */

struct inode {
    uint64_t ino;
    uint32_t mode, nlink, uid, gid, flags;
    struct timespec atime, mtime, ctime, btime;
    uint64_t parent;      /* of a directory; for others the last one to name it, as a hint, or 0 */
    uint32_t xattr_bytes; /* the lengths of its attributes' names, plus one each */

    uint32_t rdev;               /* devices */
    uint64_t entries, next_slot; /* directories; nlink is 2 plus subdirectories, or 0 */
    uint64_t size;               /* regular files, and the length of a symbolic link */
    uint64_t blocks;             /* in all its windows, hidden ones included */
    uint64_t generation;         /* that windows are written with */
    unsigned cut_count;
    struct cut cuts[FS_CUTS_MAX];
    struct slice data; /* borrowed: a link's target, or a small file's start, the rest being zero */
};

enum { INODE_ENCODED_MAX = FS_SYMLINK_MAX + 256 };

/* Whether the mode is of one of the seven file types. */
bool mode_has_type(uint32_t mode);

void inode_encode(const struct inode *inode, struct buf *out);
bool inode_decode(uint64_t ino, struct slice value, struct inode *inode_out);

static inline bool inode_is_orphan(const struct inode *inode)
{
    return !inode->nlink || inode->cut_count;
}

/* Whether a cut hides that window. */
bool inode_hides(const struct inode *inode, uint64_t index, uint64_t generation);

/* ---- Extended attributes ---- */

/* Whether fs_setxattr() could have stored this. */
bool xattr_is_sound(struct slice name, struct slice value);

/* ---- Directory entries ---- */

struct dentry {
    struct slice name; /* borrowed */
    uint64_t slot, child;
    uint32_t type; /* S_IFREG and so on */
};

/* Both keys of an entry. */
void dentry_put(struct kv_batch *batch, uint64_t dir, const struct dentry *entry);
void dentry_delete(struct kv_batch *batch, uint64_t dir, const struct dentry *entry);

/* From either key. */
bool dentry_decode(const struct key_parts *key, struct slice value, struct dentry *entry_out);

/* ---- Windows ---- */

/* One block of a file: `len` stored bytes, then zeros. A hole has no length. */
struct block {
    vlog_addr addr;
    uint32_t len, checksum;
    unsigned blob; /* if not 0, `addr` is an offset in blob number `blob - 1` of the open batch */
};

struct window {
    uint64_t generation;
    struct block blocks[FS_WINDOW_BLOCKS];
};

/* Puts the window, or deletes its key if it is all holes. */
void window_put(struct kv_batch *batch, uint64_t ino, uint64_t index, const struct window *window);
bool window_decode(struct slice value, struct window *window_out);

/* How many windows, or blocks, `size` bytes reach into. */
static inline uint64_t windows_in(uint64_t size)
{
    return align_up(size, FS_WINDOW) / FS_WINDOW;
}

static inline uint64_t blocks_in(uint64_t size)
{
    return align_up(size, FS_BLOCK) / FS_BLOCK;
}
