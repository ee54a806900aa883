/* Fails chosen calls of malloc, calloc, realloc, aligned_alloc and strdup. */
#pragma once

#include "base/slice.h"

/* The nth allocation from now fails (1 is the next; 0 is none). */
void alloc_fail(uint64_t nth);
uint64_t alloc_count(void);

/* Allocations of this thread between the two are neither counted nor failed. They nest. */
void alloc_pause(void);
void alloc_resume(void);
