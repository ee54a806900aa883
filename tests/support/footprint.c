/* Each file is measured twice, and counts with the lesser figure: it held at least that much
 * between the two passes. */
#include "tests/support/footprint.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/slice.h"

static int is_file(const struct dirent *entry)
{
    return entry->d_name[0] != '.';
}

static uint64_t allocated_bytes(int dir_fd, const char *name)
{
    struct stat stat;
    return fstatat(dir_fd, name, &stat, 0) == 0 ? (uint64_t)stat.st_blocks * S_BLKSIZE : 0;
}

uint64_t footprint_bytes(const char *dir)
{
    struct dirent **files;
    uint64_t total = 0;

    int count = scandir(dir, &files, is_file, NULL);
    if (count < 0)
        return 0;
    int dir_fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    uint64_t *first = calloc(count + 1, sizeof *first);
    if (!first)
        abort();

    for (int i = 0; i < count; i++)
        first[i] = allocated_bytes(dir_fd, files[i]->d_name);
    for (int i = 0; i < count; i++) {
        total += min_u64(first[i], allocated_bytes(dir_fd, files[i]->d_name));
        free(files[i]);
    }
    free(first);
    free(files);
    close(dir_fd);
    return total;
}
