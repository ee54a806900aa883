#include "tests/base/blocks.h"

#include <criterion/criterion.h>
#include <errno.h>
#include <stdlib.h>

struct io_file *blocks_open(struct io *io, const char *name, enum io_mode mode)
{
    struct io_file *file;

    cr_assert_eq(io_open(io, name, mode, &file), 0, "%s", name);
    return file;
}

struct io_file *blocks_create(struct io *io, const char *name, size_t count)
{
    struct io_file *file = blocks_open(io, name, IO_CREATE);

    cr_assert_eq(io_allocate(file, 0, count * IO_BLOCK), 0);
    return file;
}

struct io_request blocks_request(struct io_file *file, size_t index, int fill, bool is_write)
{
    return (struct io_request){.file = file,
                               .bytes = memset(io_alloc(IO_BLOCK), fill, IO_BLOCK),
                               .len = IO_BLOCK,
                               .offset = index * IO_BLOCK,
                               .is_write = is_write};
}

int blocks_try_write(struct io_file *file, size_t index, int fill)
{
    _Alignas(IO_BLOCK) uint8_t block[IO_BLOCK];

    return io_write(file, memset(block, fill, IO_BLOCK), IO_BLOCK, index * IO_BLOCK);
}

void blocks_write(struct io_file *file, size_t index, int fill)
{
    if (blocks_try_write(file, index, fill))
        cr_assert_fail("cannot write block %zu", index);
}

int blocks_fill_of(const void *block)
{
    const uint8_t *bytes = block;

    return memcmp(bytes, bytes + 1, IO_BLOCK - 1) == 0 ? bytes[0] : BLOCKS_MIXED;
}

int blocks_read(struct io_file *file, size_t index)
{
    _Alignas(IO_BLOCK) uint8_t block[IO_BLOCK];

    if (io_read(file, memset(block, 0xee, IO_BLOCK), IO_BLOCK, index * IO_BLOCK))
        cr_assert_fail("cannot read block %zu", index);
    return blocks_fill_of(block);
}

struct io_stat blocks_stat(struct io_file *file)
{
    struct io_stat stat;

    cr_assert_eq(io_file_stat(file, &stat), 0);
    return stat;
}

/* ---- The contract ---- */

enum { MANY = 300 }; /* more than a ring holds */

static void run_in_background(struct io_request *requests)
{
    for (size_t i = 0; i < MANY; i++)
        io_start(&requests[i]);
    for (size_t i = MANY; i > 0; i--)
        if (io_finish(&requests[i - 1]))
            cr_assert_fail("request %zu failed", i - 1);
}

/* Writes one way and reads the other. */
static void check_many(struct io *io, struct io_file *file, bool writes_in_background)
{
    struct io_request requests[MANY];

    for (int is_write = 1; is_write >= 0; is_write--) {
        for (size_t i = 0; i < MANY; i++)
            requests[i] = blocks_request(file, i, is_write * (i + writes_in_background), is_write);
        if (is_write == writes_in_background)
            run_in_background(requests);
        else
            cr_assert_eq(io_run(io, requests, MANY), 0);
        for (size_t i = 0; i < MANY; i++) {
            if (blocks_fill_of(requests[i].bytes) != (uint8_t)(i + writes_in_background))
                cr_assert_fail("block %zu is wrong", i);
            free(requests[i].bytes);
        }
    }
}

static void check_long_transfers_and_the_end(struct io *io)
{
    const size_t len = 4 * IO_BLOCK;
    const size_t size = 2 * IO_BLOCK + 100;
    struct io_file *file = blocks_create(io, "short", 4);
    uint8_t *bytes = memset(io_alloc(len), 7, len);
    struct io_request request = {.file = file, .bytes = bytes, .len = len};

    cr_assert_eq(io_write(file, bytes, len, 0), 0);
    cr_assert_eq(io_truncate(file, size), 0);
    memset(bytes, 9, len);
    io_start(&request);
    cr_assert_eq(io_finish(&request), 0);
    for (size_t i = 0; i < len; i++)
        if (bytes[i] != (i < size ? 7 : 0))
            cr_assert_fail("byte %zu is %d", i, bytes[i]);
    cr_assert_eq(blocks_read(file, 1000), 0);

    cr_assert_eq(io_allocate(file, 0, 3 * IO_BLOCK), 0);
    cr_assert_eq(blocks_stat(file).size_bytes, 3 * IO_BLOCK);
    cr_assert_eq(blocks_read(file, 2), BLOCKS_MIXED);
    free(bytes);
    io_close(file);
}

static void check_allocate_keeps_bytes(struct io *io)
{
    struct io_file *file = blocks_open(io, "sparse", IO_CREATE);

    cr_assert_eq(io_allocate(file, 40 * IO_BLOCK, IO_BLOCK), 0);
    blocks_write(file, 40, 1);
    cr_assert_eq(io_truncate(file, 80 * IO_BLOCK), 0);
    cr_assert_eq(io_allocate(file, 0, 200 * IO_BLOCK), 0);
    cr_assert_eq(blocks_stat(file).size_bytes, 200 * IO_BLOCK);
    cr_assert_geq(blocks_stat(file).allocated_bytes, 200 * IO_BLOCK);
    cr_assert_eq(blocks_read(file, 39), 0);
    cr_assert_eq(blocks_read(file, 40), 1);
    io_close(file);
}

static int unlink_entry(void *io, const char *name)
{
    return io_unlink(io, name);
}

static int stop_at_any(void *context, const char *name)
{
    (void)context, (void)name;
    return 5;
}

static void check_names(struct io *io)
{
    struct io_file *file;
    struct io_stat stat;

    cr_assert_eq(io_open(io, "many", IO_CREATE, &file), -EEXIST);
    cr_assert_eq(io_rename(io, "many", "short"), 0);
    cr_assert_eq(io_open(io, "many", IO_READ, &file), -ENOENT);
    cr_assert_eq(io_unlink(io, "many"), -ENOENT);
    cr_assert_eq(io_stat(io, "short", &stat), 0);
    cr_assert_eq(stat.size_bytes, MANY * IO_BLOCK);
    cr_assert_eq(io_list(io, stop_at_any, NULL), 5);
    cr_assert_eq(io_list(io, unlink_entry, io), 0);
    cr_assert_eq(io_list(io, stop_at_any, NULL), 0);
    cr_assert_eq(io_sync_dir(io, IO_SYNC_FREED), 0);
}

void blocks_check_contract(struct io *io)
{
    struct io_file *file = blocks_create(io, "many", MANY);

    check_many(io, file, false);
    check_many(io, file, true);
    cr_assert_eq(io_sync(file, IO_SYNC_LOG), 0);

    int punched = io_punch(file, IO_BLOCK, 100 * IO_BLOCK);
    cr_assert(punched == 0 || punched == -EOPNOTSUPP);
    cr_assert_eq(blocks_read(file, 100), punched ? 101 : 0);
    cr_assert_eq(blocks_read(file, 101), 102);
    cr_assert(punched || blocks_stat(file).allocated_bytes < MANY * IO_BLOCK);
    io_close(file);

    check_long_transfers_and_the_end(io);
    check_allocate_keeps_bytes(io);
    check_names(io);
    cr_assert_not(io_has_failed(io));
}
