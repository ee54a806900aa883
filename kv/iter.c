/* Iterators. One holds an epoch, a view and a sequence number for its whole life, and merges only
 * the tables that meet its range. */
#include <errno.h>
#include <stdlib.h>

#include "kv/merge.h"
#include "kv/tree.h"

enum { USUAL_SOURCES = 24 };

struct kv_iter {
    struct kv *kv;
    struct kv_pin pin;
    struct view_hold hold;
    uint64_t seq;
    struct cursor *cursor;
    bool is_started, has_entry;
    struct buf value; /* of a pointer, once it is asked for */
    struct slice from, to;
    size_t key_len; /* of the last key that was settled, whose older entries are passed over */
    uint8_t key[KV_KEY_MAX];
    uint8_t bounds[];
};

static int open_sources(struct kv_iter *iter, struct cursor **sources, size_t *count)
{
    const struct view_parts *view = &iter->hold.parts;
    int err = 0;
    for (unsigned i = 0; !err && i < VIEW_STORES && view->stores[i].active; i++) {
        err = memstore_cursor_new(&view->stores[i], &sources[*count]);
        *count += !err;
    }
    for (size_t i = 0; !err && i < view->version->run_count; i++) {
        struct run run =
            version_overlap(view->version, view->version->runs[i], iter->from, iter->to);
        if (run.first < run.end &&
            slice_equal(manifest_table_start(version_table(view->version, run.end - 1)), iter->to))
            run.end--;
        if (run.first < run.end) {
            err = run_cursor_new(view->version, run, TABLE_CACHED, &sources[*count]);
            *count += !err;
        }
    }
    return err;
}

static int open_cursor(struct kv_iter *iter)
{
    struct cursor *usual[USUAL_SOURCES];
    size_t most = VIEW_STORES + iter->hold.parts.version->run_count, count = 0;
    struct cursor **sources = most <= USUAL_SOURCES ? usual : calloc(most, sizeof(struct cursor *));
    if (!sources)
        return -ENOMEM;

    int err = open_sources(iter, sources, &count);
    if (!err)
        err = merge_cursor_new(sources, count, &iter->cursor);
    else
        while (count)
            cursor_free(sources[--count]);
    if (sources != usual)
        free(sources);
    return err;
}

static struct slice copy_to(uint8_t *place, struct slice bytes)
{
    if (bytes.len)
        memcpy(place, bytes.data, bytes.len);
    return slice_of(place, bytes.len);
}

int kv_iter_new(struct kv *kv, struct slice from, struct slice to, struct kv_iter **iter_out)
{
    static const uint8_t reserved = KV_RESERVED_PREFIX;
    if (!to.len)
        to = slice_of(&reserved, 1);
    struct kv_iter *iter = calloc(1, sizeof *iter + from.len + to.len);
    if (!iter)
        return -ENOMEM;
    iter->kv = kv;
    iter->from = copy_to(iter->bounds, from);
    iter->to = copy_to(iter->bounds + from.len, to);
    iter->key_len = SIZE_MAX;
    iter->pin = kv_pin(kv);
    iter->hold = view_acquire(&kv->views);
    iter->seq = kv->last_seq;

    int err = open_cursor(iter);
    if (err)
        kv_iter_free(iter);
    else
        *iter_out = iter;
    return err;
}

void kv_iter_free(struct kv_iter *iter)
{
    if (!iter)
        return;
    cursor_free(iter->cursor);
    view_release(&iter->hold);
    kv_unpin(iter->kv, iter->pin);
    buf_free(&iter->value);
    free(iter);
}

int kv_iter_next(struct kv_iter *iter, struct slice *key_out)
{
    struct cursor *cursor = iter->cursor;
    const struct entry *entry = &cursor->entry;
    if (!iter->is_started)
        cursor_seek(cursor, iter->from);
    else if (iter->has_entry)
        cursor_next(cursor);
    iter->is_started = true;
    iter->has_entry = false;

    for (; cursor->valid && slice_compare(entry->key, iter->to) < 0; cursor_next(cursor)) {
        if (entry->seq > iter->seq || slice_equal(entry->key, slice_of(iter->key, iter->key_len)))
            continue;
        iter->key_len = copy_to(iter->key, entry->key).len;
        if (entry->kind != ENTRY_TOMBSTONE) {
            iter->has_entry = true;
            *key_out = entry->key;
            return 1;
        }
    }
    return cursor->err;
}

int kv_iter_value(struct kv_iter *iter, struct slice *value_out)
{
    const struct entry *entry = &iter->cursor->entry;
    if (!iter->has_entry)
        return -EINVAL;
    if (entry->kind == ENTRY_INLINE) {
        *value_out = entry->value;
        return 0;
    }
    int err = tree_read_value(iter->kv, entry->pointer, &iter->value);
    *value_out = buf_slice(&iter->value);
    return err;
}
