/* Neighbouring pieces become one claim as they are added, so a list of a large file's is short. */
#include "fs/claims.h"

#include <errno.h>
#include <stdlib.h>

static bool continues(const struct claim *last, const struct claim *next)
{
    return last->base == next->base && last->end == next->first && last->len == next->len &&
           last->users == next->users;
}

void claims_add(struct buf *list, struct vlog_range piece, int64_t users)
{
    uint8_t slot = share_slot(piece.addr);
    struct claim claim = {share_base(piece.addr), users, (uint32_t)piece.len, slot,
                          (uint8_t)(slot + 1)};
    size_t count = claims_count(list);

    if (count && continues(&claims_array(list)[count - 1], &claim))
        claims_array(list)[count - 1].end++;
    else
        buf_put(list, &claim, sizeof claim);
}

static int compare_numbers(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

static int compare_claims(const void *left, const void *right)
{
    const struct claim *a = left;
    const struct claim *b = right;

    return compare_numbers(a->base, b->base)          ?:
           compare_numbers(a->users < 0, b->users < 0) ?:
           compare_numbers(a->first, b->first)         ?:
           compare_numbers(a->end, b->end)             ?: compare_numbers(a->len, b->len);
}

void claims_sort(struct buf *list)
{
    struct claim *claims = claims_array(list);
    size_t count = claims_count(list), kept = 0;

    if (!count)
        return;
    qsort(claims, count, sizeof *claims, compare_claims);
    for (size_t i = 0; i < count; i++) {
        if (kept && !compare_claims(&claims[kept - 1], &claims[i]))
            claims[kept - 1].users += claims[i].users;
        else
            claims[kept++] = claims[i];
    }
    list->len = kept * sizeof *claims;
}

int shares_get(struct kv *kv, vlog_addr base, struct shares *shares_out)
{
    uint8_t storage[SHARES_ENCODED_MAX];
    struct buf value = BUF_OVER(storage);
    struct key key;
    int err = kv_get(kv, key_of_shares(&key, base), &value);

    if (err)
        *shares_out = (struct shares){.base = base};
    else if (!shares_decode(base, buf_slice(&value), shares_out))
        err = -EUCLEAN;
    buf_free(&value);
    return err == -ENOENT ? 0 : err;
}

int blocks_hide_shared(struct kv *kv, vlog_addr shared_end, struct block *blocks, size_t count,
                       struct shares *recent)
{
    for (struct block *block = blocks; block < blocks + count; block++) {
        if (!block->len || block->addr >= shared_end)
            continue;
        vlog_addr base = share_base(block->addr);
        int err = recent->base == base ? 0 : shares_get(kv, base, recent);
        if (err)
            return err;
        const struct share *share = &recent->slots[share_slot(block->addr)];
        if (share->others && share->len == block_piece(block).len)
            *block = (struct block){0};
    }
    return 0;
}
