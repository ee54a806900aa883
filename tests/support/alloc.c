#include "tests/support/alloc.h"

#include <errno.h>
#include <stdatomic.h>

static _Atomic uint64_t count, failing;
static _Thread_local unsigned paused;

void alloc_fail(uint64_t nth)
{
    failing = nth ? count + nth : 0;
}

uint64_t alloc_count(void)
{
    return count;
}

void alloc_pause(void)
{
    paused++;
}

void alloc_resume(void)
{
    paused--;
}

static bool should_fail(void)
{
    if (paused || ++count != failing)
        return false;
    errno = ENOMEM;
    return true;
}

#define WRAP(name, parameters, arguments)                      \
    void *__real_##name parameters;                            \
    void *__wrap_##name parameters                             \
    {                                                          \
        return should_fail() ? NULL : __real_##name arguments; \
    }

WRAP(malloc, (size_t size), (size))
WRAP(calloc, (size_t n, size_t size), (n, size))
WRAP(realloc, (void *old, size_t size), (old, size))
WRAP(aligned_alloc, (size_t alignment, size_t size), (alignment, size))
WRAP(strdup, (const char *text), (text))
