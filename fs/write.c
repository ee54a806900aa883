/* The operations that change a file's contents: write and fallocate. */
#include <linux/falloc.h>

#include "fs/attr.h"
#include "fs/content.h"

enum { BATCH_OVERHEAD_BYTES = 32 * KIB }; /* keys, and blocks that are only partly written */

size_t fs_max_write(const struct fs *fs)
{
    return min_u64(align_down(kv_max_batch_bytes(fs->kv) - BATCH_OVERHEAD_BYTES, FS_WINDOW), MIB);
}

/* The longest write's batch must also hold the rest of the chunks at its ends. */
size_t fs_chunk_bytes(const struct fs *fs)
{
    return kv_max_batch_bytes(fs->kv) - fs_max_write(fs) >= 64 * KIB ? 32 * KIB : 16 * KIB;
}

static int write_in(struct txn *txn, uint64_t ino, struct slice bytes, uint64_t offset,
                    unsigned kill, const struct ready_chunks *ready)
{
    struct inode *inode;
    int err = txn_inode(txn, ino, &inode) ?: file_check(inode);

    if (err || !bytes.len)
        return err;
    if (!txn->fs->options.caller_stamps_writes)
        txn_stamp_modified(txn, inode);
    return attr_kill_privileges(txn, inode, kill)
               ?: content_write(txn, inode, bytes, offset, ready);
}

static int write_batch(struct fs *fs, uint64_t ino, struct slice bytes, uint64_t offset,
                       unsigned kill)
{
    struct ready_chunks ready;
    struct txn txn;
    int err = chunks_prepare(fs, bytes, offset, &ready);

    if (err)
        return err;
    bool has_turn = bulk_begin(&fs->bulk, bytes.len);
    txn_begin(&txn, fs, SPACE_WRITE);
    do
        err = write_in(&txn, ino, bytes, offset, kill, &ready);
    while (txn_finish(&txn, &err) == TXN_AGAIN);
    bulk_end(&fs->bulk, has_turn);
    chunks_release(&ready);
    return err;
}

ssize_t fs_write(struct fs *fs, uint64_t ino, struct slice bytes, uint64_t offset, unsigned kill)
{
    size_t done = 0;
    int err;

    if (offset >= FS_SIZE_MAX)
        return bytes.len ? -EFBIG : 0;
    size_t len = min_u64(bytes.len, FS_SIZE_MAX - offset);
    do {
        struct slice piece = slice_of(bytes.data + done, min_u64(len - done, fs_max_write(fs)));
        err = write_batch(fs, ino, piece, offset + done, kill);
        done += err ? 0 : piece.len;
    } while (!err && done < len);
    return done ? (ssize_t)done : err;
}

/* Counts on overwriting whatever the file has, which becomes garbage unless it is shared. */
static int check_room(struct fs *fs, const struct inode *inode, uint64_t len)
{
    struct fs_usage usage;
    uint64_t held = inode->shared_end ? 0 : min_u64(inode->blocks * FS_BLOCK, len);
    int err = fs_statfs(fs, &usage);

    return !err && len - held > usage.available_bytes ? -ENOSPC : err;
}

static int fallocate_in(struct txn *txn, uint64_t ino, int mode, uint64_t offset, uint64_t len)
{
    bool zeros = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE);
    struct inode *inode;
    int err = txn_inode(txn, ino, &inode) ?: file_check(inode);

    if (!err && !(mode & FALLOC_FL_PUNCH_HOLE))
        err = check_room(txn->fs, inode, len);
    if (err)
        return err;
    txn_stamp_modified(txn, inode);
    return content_zero(txn, inode, zeros ? offset : FS_SIZE_MAX,
                        zeros ? offset + len : FS_SIZE_MAX,
                        mode & FALLOC_FL_KEEP_SIZE ? 0 : offset + len);
}

int fs_fallocate(struct fs *fs, uint64_t ino, int mode, uint64_t offset, uint64_t len)
{
    bool punches = mode == (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE);
    struct txn txn;
    int err;

    if (!len)
        return -EINVAL;
    if (!punches && (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_ZERO_RANGE)))
        return -EOPNOTSUPP;
    if (offset > FS_SIZE_MAX || len > FS_SIZE_MAX - offset)
        return -EFBIG;
    txn_begin(&txn, fs, punches ? SPACE_RELEASE : SPACE_WRITE);
    do
        err = fallocate_in(&txn, ino, mode, offset, len);
    while (txn_finish(&txn, &err) == TXN_AGAIN);
    return err;
}
