/* Small things that all of the benchmark's files need. A failure ends the program. */
#pragma once

#include <err.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

/* Zeroed. */
static inline void *must_allocate(size_t len)
{
    void *bytes = calloc(1, len);

    if (!bytes)
        errx(EXIT_FAILURE, "out of memory");
    return bytes;
}

static inline pthread_t must_start(void *(*run)(void *context), void *context)
{
    pthread_t thread;

    if (pthread_create(&thread, NULL, run, context))
        errx(EXIT_FAILURE, "cannot start a thread");
    return thread;
}

/* The VALUE of a text that reads `name`=VALUE, or NULL. */
static inline const char *value_of(const char *text, const char *name)
{
    size_t len = strlen(name);

    return strncmp(text, name, len) == 0 && text[len] == '=' ? text + len + 1 : NULL;
}
