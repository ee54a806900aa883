/* Files whose blocks are each filled with one byte, on any disk. Each call asserts success. */
#pragma once

#include "base/io.h"

/* Room for `count` blocks is secured. */
struct io_file *blocks_create(struct io *io, const char *name, size_t count);
struct io_file *blocks_open(struct io *io, const char *name, enum io_mode mode);

/* The caller frees the request's bytes. */
struct io_request blocks_request(struct io_file *file, size_t index, int fill, bool is_write);

/* Returns the write's result. */
int blocks_try_write(struct io_file *file, size_t index, int fill);
void blocks_write(struct io_file *file, size_t index, int fill);

enum { BLOCKS_MIXED = -1 };

/* The byte that fills the block, or BLOCKS_MIXED. */
int blocks_fill_of(const void *block);
int blocks_read(struct io_file *file, size_t index);

struct io_stat blocks_stat(struct io_file *file);

/* What every disk must do, checked on an empty one. */
void blocks_check_contract(struct io *io);
