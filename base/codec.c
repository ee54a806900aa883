#include "base/codec.h"

#include <stdlib.h>

bool buf_grow(struct buf *buf, size_t more)
{
    if (buf->capacity - buf->len >= more)
        return true;
    uint8_t *data = NULL;
    size_t capacity = max_u64(max_u64(buf->len + more, buf->capacity * 2), 64);
    if (more <= SIZE_MAX / 2)
        data = realloc(buf->on_heap ? buf->data : NULL, capacity);
    if (!data) {
        buf->failed = true;
        return false;
    }
    if (!buf->on_heap && buf->len)
        memcpy(data, buf->data, buf->len);
    buf->data = data;
    buf->capacity = capacity;
    buf->on_heap = true;
    return true;
}

void buf_free(struct buf *buf)
{
    if (buf->on_heap)
        free(buf->data);
    *buf = (struct buf){0};
}
