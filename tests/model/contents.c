/* Sparse bytes. Every change goes through patch_block(), which keeps zero blocks out. */
#include "tests/model/contents.h"

#include "base/checksum.h"
#include "tests/model/memory.h"

static const uint8_t zeros[FS_BLOCK];

void contents_free(struct contents *contents)
{
    for (size_t i = 0; i < contents->count; i++)
        free(contents->blocks[i].bytes);
    free(contents->blocks);
    *contents = (struct contents){0};
}

/* The place of the first block at or after `index`. */
static size_t place_of(const struct contents *contents, uint64_t index)
{
    size_t low = 0, high = contents->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (contents->blocks[middle].index < index)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static const uint8_t *block_bytes(const struct contents *contents, uint64_t index)
{
    size_t place = place_of(contents, index);
    bool exists = place < contents->count && contents->blocks[place].index == index;
    return exists ? contents->blocks[place].bytes : zeros;
}

static void insert_block(struct contents *contents, size_t place, uint64_t index)
{
    size_t size = sizeof *contents->blocks;
    contents->blocks = sure_realloc(contents->blocks, (contents->count + 1) * size);
    struct content_block *block = &contents->blocks[place];
    memmove(block + 1, block, (contents->count++ - place) * size);
    *block = (struct content_block){.index = index, .bytes = sure_zalloc(FS_BLOCK)};
}

static void remove_block(struct contents *contents, size_t place)
{
    struct content_block *block = &contents->blocks[place];
    free(block->bytes);
    memmove(block, block + 1, (--contents->count - place) * sizeof *block);
}

/* The bytes lie within one block. */
static void patch_block(struct contents *contents, const uint8_t *bytes, size_t len,
                        uint64_t offset)
{
    uint64_t index = offset / FS_BLOCK;
    size_t place = place_of(contents, index);
    if (block_bytes(contents, index) == zeros) {
        if (memcmp(bytes, zeros, len) == 0)
            return;
        insert_block(contents, place, index);
    }
    struct content_block *block = &contents->blocks[place];
    memcpy(block->bytes + offset % FS_BLOCK, bytes, len);
    if (memcmp(block->bytes, zeros, FS_BLOCK) == 0)
        remove_block(contents, place);
    else
        block->digest = checksum64(slice_of(block->bytes, FS_BLOCK), index);
}

static size_t part_in_block(uint64_t offset, uint64_t len)
{
    return min_u64(len, FS_BLOCK - offset % FS_BLOCK);
}

void contents_read(const struct contents *contents, void *bytes, size_t len, uint64_t offset)
{
    for (size_t done = 0, part; done < len; done += part) {
        uint64_t at = offset + done;
        part = part_in_block(at, len - done);
        memcpy((char *)bytes + done, block_bytes(contents, at / FS_BLOCK) + at % FS_BLOCK, part);
    }
}

void contents_write(struct contents *contents, struct slice bytes, uint64_t offset)
{
    for (size_t done = 0, part; done < bytes.len; done += part) {
        part = part_in_block(offset + done, bytes.len - done);
        patch_block(contents, bytes.data + done, part, offset + done);
    }
}

void contents_zero(struct contents *contents, uint64_t from, uint64_t to)
{
    for (size_t i = contents->count; i-- > 0;) {
        uint64_t start = max_u64(from, contents->blocks[i].index * FS_BLOCK);
        uint64_t end = min_u64(to, (contents->blocks[i].index + 1) * FS_BLOCK);
        if (start < end)
            patch_block(contents, zeros, end - start, start);
    }
}

uint64_t contents_digest(const struct contents *contents)
{
    uint64_t digest = 0;
    for (size_t i = 0; i < contents->count; i++)
        digest += contents->blocks[i].digest;
    return digest;
}

static uint64_t first_difference_in_blocks_of(const struct contents *a, const struct contents *b)
{
    for (size_t i = 0; i < a->count; i++) {
        const struct content_block *block = &a->blocks[i];
        const uint8_t *other = block_bytes(b, block->index);
        if (memcmp(block->bytes, other, FS_BLOCK) == 0)
            continue;
        size_t at = 0;
        while (block->bytes[at] == other[at])
            at++;
        return block->index * FS_BLOCK + at;
    }
    return UINT64_MAX;
}

uint64_t contents_first_difference(const struct contents *a, const struct contents *b)
{
    return min_u64(first_difference_in_blocks_of(a, b), first_difference_in_blocks_of(b, a));
}
