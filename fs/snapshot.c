/* Snapshots are the tree's. Every operation is one batch, so whatever moment one keeps is a sound
 * filesystem: like a crash, it may hold orphans, which no name reaches and which the queue frees
 * after a rollback. */
#include "fs/snapshot.h"

#include "fs/internal.h"
#include "kv/collect.h"

enum { MAX_WAITS_FOR_ROOM = 4 };

/* `verb` is what could not be done to the snapshot. */
static int explain(struct why *why, int err, const char *verb, struct slice name)
{
    char text[KV_SNAPSHOT_NAME_MAX + 1];

    msg_escape(name, text, sizeof text);
    switch (err) {
    case 0:
        return 0;
    case -ENAMETOOLONG:
        return why_set(why, err, "a snapshot's name is at most %d bytes long",
                       KV_SNAPSHOT_NAME_MAX);
    case -EINVAL:
        return why_set(why, err,
                       "'%s' cannot name a snapshot: a name is not empty, '.' or '..', and has no "
                       "slash or control character",
                       text);
    case -EEXIST:
        return why_set(why, err, "there is already a snapshot named '%s'", text);
    case -ENOENT:
        return why_set(why, err, "there is no snapshot named '%s'", text);
    case -EBUSY:
        return why_set(why, err, "snapshot '%s' is in use; unmount it first", text);
    case -EMLINK:
        return why_set(why, err, "the store has as many snapshots as it can hold; delete one");
    default:
        return why_set(why, err, "cannot %s snapshot '%s': %s", verb, text, strerror(-err));
    }
}

int fs_snapshot_create(struct fs *fs, struct slice name, struct why *why)
{
    int err = fs->snapshot ? -EROFS : kv_snapshot_create(fs->kv, name);

    for (unsigned waits = 0; err == -ENOSPC && waits < MAX_WAITS_FOR_ROOM; waits++) {
        fs_settle(fs);
        err = kv_reclaim(fs->kv) ?: kv_snapshot_create(fs->kv, name);
    }
    return explain(why, err, "create", name);
}

int fs_snapshot_delete(struct fs *fs, struct slice name, struct why *why)
{
    return explain(why, fs->snapshot ? -EROFS : kv_snapshot_delete(fs->kv, name), "delete", name);
}

int fs_snapshot_list(struct fs *fs, struct buf *infos_out)
{
    return kv_snapshot_list(fs->kv, true, infos_out);
}

int fs_snapshot_open(struct fs *fs, struct slice name, struct fs **snapshot_out, struct why *why)
{
    struct fs_options options = {.kv.read_only = true};
    struct fs *view = fs_alloc(fs->io, &options);
    int err = view ? kv_snapshot_open(fs->kv, name, &view->snapshot) : -ENOMEM;

    if (err) {
        fs_free(view);
        return explain(why, err, "open", name);
    }
    view->kv = fs->kv;
    view->sched = fs->sched;
    view->seq = kv_snapshot_seq(view->snapshot);
    bulk_init(&view->bulk, fs->io, fs->kv);
    *snapshot_out = view;
    return 0;
}

uint64_t fs_seq(const struct fs *fs)
{
    return fs->seq;
}
