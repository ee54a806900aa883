/* Usage: populate DIR COUNT
 * Makes COUNT files under the new directory DIR, a thousand to a subdirectory. Every other one is
 * empty, and the rest are too large to be kept in their inodes. */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { FILES_PER_DIRECTORY = 1000, FILE_BYTES = 2000 };

static void make_file(const char *path, size_t size)
{
    char bytes[FILE_BYTES];
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL, 0644);

    memset(bytes, 'x', sizeof bytes);
    if (fd < 0 || (size && write(fd, bytes, size) != (ssize_t)size) || close(fd))
        err(EXIT_FAILURE, "%s", path);
}

int main(int argc, char **argv)
{
    unsigned long count = argc == 3 ? strtoul(argv[2], NULL, 10) : 0;

    if (!count)
        errx(EXIT_FAILURE, "usage: populate DIR COUNT");
    if (mkdir(argv[1], 0755) || chdir(argv[1]))
        err(EXIT_FAILURE, "%s", argv[1]);

    for (unsigned long i = 0; i < count; i++) {
        char path[64];

        snprintf(path, sizeof path, "%lu", i / FILES_PER_DIRECTORY);
        if (i % FILES_PER_DIRECTORY == 0 && mkdir(path, 0755))
            err(EXIT_FAILURE, "%s", path);
        snprintf(path, sizeof path, "%lu/file-%lu", i / FILES_PER_DIRECTORY, i);
        make_file(path, i % 2 ? FILE_BYTES : 0);
    }
    return EXIT_SUCCESS;
}
