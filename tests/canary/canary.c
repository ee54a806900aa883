/* Faults on purpose. tests/run.sh fails unless each is caught, which shows that a sanitizer's
 * report cannot pass unseen. The suite's name is the variant that must catch it. */
#include <criterion/criterion.h>
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>

static void *volatile kept;
static volatile int number = INT_MAX;

Test(asan, leak, .timeout = 30)
{
    /* Many, since a register may still point at the last. */
    for (int i = 0; i < 10; i++)
        kept = malloc(100);
}

Test(asan, overrun, .timeout = 30)
{
    kept = malloc(1);
    ((volatile char *)kept)[1] = 0;
}

Test(asan, overflow, .timeout = 30)
{
    number++;
}

static void *set_number(void *unused)
{
    number = 0;
    return unused;
}

Test(tsan, race, .timeout = 30)
{
    pthread_t thread;

    pthread_create(&thread, NULL, set_number, NULL);
    nanosleep(&(struct timespec){.tv_nsec = 50000000}, NULL);
    set_number(NULL);
    pthread_join(thread, NULL);
}
