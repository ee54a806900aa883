/* Usage: fileset make|thin|check DIR COUNT LEAST_BYTES MOST_BYTES
 * A set of files of random bytes, with about as many in each doubling of size between the bounds.
 * `thin` deletes a random 90% of them in a random order, and `check` reads back the rest. Each
 * prints the bytes in the files that it handled. A file's number decides all about it. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/support/rng.h"

enum { FILES_PER_DIRECTORY = 1000, KEEP_ONE_IN = 10 };

struct fileset {
    uint64_t count, least_bytes, most_bytes;
    char *bytes, *found; /* each has room for a byte more than the largest file */
};

struct file {
    char dir[24], path[64];
    size_t size;
    bool is_kept;
    struct rng contents;
};

static struct file describe(const struct fileset *set, uint64_t number)
{
    struct rng rng = {number};
    struct file file = {.contents = {rng_next(&rng)}};
    double place = (double)rng_next(&rng) / (double)UINT64_MAX;
    double spread = (double)set->most_bytes / (double)set->least_bytes;

    file.size = min_u64((uint64_t)((double)set->least_bytes * pow(spread, place)), set->most_bytes);
    file.is_kept = rng_one_in(&rng, KEEP_ONE_IN);
    snprintf(file.dir, sizeof file.dir, "%" PRIu64, number / FILES_PER_DIRECTORY);
    snprintf(file.path, sizeof file.path, "%s/file-%" PRIu64, file.dir, number);
    return file;
}

static uint64_t make(const struct fileset *set)
{
    uint64_t total = 0;

    for (uint64_t number = 0; number < set->count; number++) {
        struct file file = describe(set, number);
        if (number % FILES_PER_DIRECTORY == 0 && mkdir(file.dir, 0755))
            err(EXIT_FAILURE, "%s", file.dir);
        rng_fill(&file.contents, set->bytes, file.size);
        int fd = open(file.path, O_WRONLY | O_CREAT | O_EXCL, 0644);
        if (fd < 0 || write(fd, set->bytes, file.size) != (ssize_t)file.size || close(fd))
            err(EXIT_FAILURE, "%s", file.path);
        total += file.size;
    }
    return total;
}

static uint64_t thin(const struct fileset *set)
{
    const uint64_t stride = 2654435761; /* a prime above any count, so it comes to each file once */
    uint64_t total = 0;

    for (uint64_t i = 0; i < set->count; i++) {
        struct file file = describe(set, i * stride % set->count);
        if (file.is_kept)
            continue;
        if (unlink(file.path))
            err(EXIT_FAILURE, "%s", file.path);
        total += file.size;
    }
    return total;
}

static uint64_t check(const struct fileset *set)
{
    uint64_t total = 0;

    for (uint64_t number = 0; number < set->count; number++) {
        struct file file = describe(set, number);
        if (!file.is_kept)
            continue;
        int fd = open(file.path, O_RDONLY);
        ssize_t got = fd < 0 ? -1 : read(fd, set->found, file.size + 1);
        if (got < 0 || close(fd))
            err(EXIT_FAILURE, "%s", file.path);
        rng_fill(&file.contents, set->bytes, file.size);
        if (!slice_equal(slice_of(set->found, got), slice_of(set->bytes, file.size)))
            errx(EXIT_FAILURE, "%s has the wrong bytes", file.path);
        total += file.size;
    }
    return total;
}

static const struct {
    const char *name;
    uint64_t (*run)(const struct fileset *set);
} VERBS[] = {{"make", make}, {"thin", thin}, {"check", check}};

static _Noreturn void usage(void)
{
    errx(EXIT_FAILURE, "usage: fileset make|thin|check DIR COUNT LEAST_BYTES MOST_BYTES");
}

int main(int argc, char **argv)
{
    size_t verb = 0;

    if (argc != 6)
        usage();
    while (verb < COUNT_OF(VERBS) && strcmp(argv[1], VERBS[verb].name) != 0)
        verb++;
    struct fileset set = {.count = strtoul(argv[3], NULL, 10),
                          .least_bytes = strtoul(argv[4], NULL, 10),
                          .most_bytes = strtoul(argv[5], NULL, 10)};
    if (verb == COUNT_OF(VERBS) || !set.least_bytes || set.least_bytes > set.most_bytes)
        usage();
    set.bytes = malloc(set.most_bytes + 1);
    set.found = malloc(set.most_bytes + 1);
    if (!set.bytes || !set.found || (mkdir(argv[2], 0755) && errno != EEXIST) || chdir(argv[2]))
        err(EXIT_FAILURE, "%s", argv[2]);

    printf("%" PRIu64 "\n", VERBS[verb].run(&set));
    free(set.bytes);
    free(set.found);
    return EXIT_SUCCESS;
}
