/* Makes Criterion and the sanitizers work together. Linked into every test program. */
#include <criterion/criterion.h>
#include <criterion/hooks.h>
#include <stdlib.h>

#ifdef __SANITIZE_ADDRESS__

/* Criterion's own process, which runs no test, leaks when tests with different time-outs overlap.
 * A suppression would not do: every test has Criterion on its stack. */
static bool is_runner;

ReportHook(PRE_ALL)(struct criterion_test_set *tests)
{
    (void)tests;
    is_runner = true;
}

int __lsan_is_turned_off(void)
{
    return is_runner;
}

#endif

#ifdef __SANITIZE_THREAD__

/* Criterion ignores a worker's exit code once its test has ended, so a race must end the test. */
const char *__tsan_default_options(void)
{
    return "halt_on_error=1:second_deadlock_stack=1";
}

#ifdef __x86_64__
/* Criterion maps memory for its workers at 0x200000000000 plus rand_r() times 16 MiB, nearly all of
 * which TSan keeps for itself. This steers it to just below the program, which TSan leaves free. */
int rand_r(unsigned *seed)
{
    const unsigned long base = 0x200000000000;
    const unsigned long free_area = 0x550000000000;

    return (int)(((free_area - base) >> 24) + ++*seed % 0x4000);
}
#endif

#endif
