/* Verifying an open store's own files, from the host and past the cache. The cursor is the least
 * file number still to be read, so tables may come and go between steps. */
#include <errno.h>
#include <stdlib.h>

#include "kv/copies.h"
#include "kv/repair.h"
#include "kv/tree.h"

static void report_copy(const struct kv_checker *checker, const char *name)
{
    (void)checker_ask(checker, KV_REMEDY_SAFE, "%s is missing or damaged", name);
}

static int scrub_copies(struct kv *kv, const struct kv_checker *checker)
{
    unsigned supers = 0, manifests = 0;
    struct version *version = tree_hold_version(kv);
    bool may_be_torn = tree_check_writable(kv) != 0; /* a writable open settles both copies */

    pthread_mutex_lock(&kv->manifest_lock);
    int err = copies_judge_manifests(&kv->env, may_be_torn ? &version->manifest : NULL, &manifests);
    pthread_mutex_unlock(&kv->manifest_lock);
    version_unref(version);
    err = err ?: copies_judge_supers(kv->io, &kv->super, &supers);

    for (unsigned copy = 0; copy < SUPER_COPIES; copy++)
        if (supers >> copy & 1)
            report_copy(checker, super_name(copy));
    for (unsigned copy = 0; copy < MANIFEST_COPIES; copy++)
        if (manifests >> copy & 1)
            report_copy(checker, manifest_name(copy));
    return err;
}

static const struct manifest_table *first_table_from(const struct version *version, uint64_t number)
{
    const struct manifest_table *first = NULL;
    for (size_t at = 0; at < version->manifest.table_count; at++) {
        const struct manifest_table *table = version_table(version, at);
        if (table->info.number >= number && (!first || table->info.number < first->info.number))
            first = table;
    }
    return first;
}

static int scrub_table(struct kv *kv, const struct manifest_table *table,
                       const struct kv_checker *checker)
{
    const struct table_info *info = &table->info;
    struct table_image image;
    int err = table_image_read(&kv->env, info->kind, info->number, info->size_bytes, &image);
    if (err == -ENOENT)
        err = 0;
    if (!err && !table_image_is_sound(&image, info))
        (void)checker_ask_to_replace(checker, table, &image);
    free(image.bytes);
    return err;
}

int kv_scrub_step(struct kv *kv, uint64_t *cursor, uint64_t *checked_bytes,
                  const struct kv_checker *checker)
{
    if (!*cursor) {
        *cursor = 1;
        *checked_bytes += (uint64_t)(SUPER_COPIES + MANIFEST_COPIES) * IO_BLOCK;
        return scrub_copies(kv, checker) ?: 1;
    }

    struct version *version = tree_hold_version(kv);
    const struct manifest_table *table = first_table_from(version, *cursor);
    int result = 0;
    if (table) {
        *cursor = table->info.number + 1;
        *checked_bytes += table->info.size_bytes;
        result = scrub_table(kv, table, checker) ?: 1;
    }
    version_unref(version);
    return result;
}
