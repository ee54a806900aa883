/* Usage: crowd DIR COUNT
 * Makes the directory DIR, fills it with empty files, empties it, and then lists it and a new
 * directory. Prints lines of "phase figure value". */
#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/bench/kv/meter.h"

enum { PARTS = 10, LISTINGS = 31 };

static void create(unsigned long number)
{
    char name[32];

    snprintf(name, sizeof name, "file-%lu", number);
    int fd = open(name, O_WRONLY | O_CREAT | O_EXCL, 0644);
    if (fd < 0 || close(fd))
        err(EXIT_FAILURE, "%s", name);
}

static void delete_file(unsigned long number)
{
    char name[32];

    snprintf(name, sizeof name, "file-%lu", number);
    if (unlink(name))
        err(EXIT_FAILURE, "%s", name);
}

static void enter_new(const char *path)
{
    if (mkdir(path, 0755) || chdir(path))
        err(EXIT_FAILURE, "%s", path);
}

static void fill(unsigned long per_part)
{
    for (unsigned part = 0; part < PARTS; part++) {
        uint64_t start_ns = meter_now_ns();
        for (unsigned long i = 0; i < per_part; i++)
            create(part * per_part + i);
        printf("tenth%u rate %.0f\n", part + 1,
               (double)per_part * SECOND_NS / (double)(meter_now_ns() - start_ns));
    }
}

/* A change comes first, or the kernel would answer from its cache. */
static uint64_t time_listing(void)
{
    create(0);
    delete_file(0);
    uint64_t start_ns = meter_now_ns();
    DIR *dir = opendir(".");
    if (!dir)
        err(EXIT_FAILURE, "opendir");
    for (const struct dirent *entry; (entry = readdir(dir));)
        if (entry->d_name[0] != '.')
            errx(EXIT_FAILURE, "%s is still there", entry->d_name);
    closedir(dir);
    return meter_now_ns() - start_ns;
}

static int compare_times(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;

    return (a > b) - (a < b);
}

static void time_listings(const char *phase)
{
    uint64_t ns[LISTINGS];

    for (size_t i = 0; i < LISTINGS; i++)
        ns[i] = time_listing();
    printf("%s first_us %.1f\n", phase, (double)ns[0] / 1000);
    qsort(ns, LISTINGS, sizeof *ns, compare_times);
    uint64_t median_ns = ns[LISTINGS / 2];
    printf("%s median_us %.1f\n", phase, (double)median_ns / 1000);
}

int main(int argc, char **argv)
{
    unsigned long per_part = argc == 3 ? strtoul(argv[2], NULL, 10) / PARTS : 0;

    if (!per_part)
        errx(EXIT_FAILURE, "usage: crowd DIR COUNT, with a count of at least %d", PARTS);
    enter_new(argv[1]);
    fill(per_part);
    for (unsigned long number = 0; number < PARTS * per_part; number++)
        delete_file(number);
    time_listings("emptied");
    enter_new("new");
    time_listings("new");
    return EXIT_SUCCESS;
}
