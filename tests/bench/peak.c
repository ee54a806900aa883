/* Usage: peak STORE COMMAND...
 * Runs the command, prints the most bytes that the store was seen to take on its host meanwhile,
 * and fails if the command does. */
#include <err.h>
#include <inttypes.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/slice.h"
#include "tests/support/footprint.h"

enum { SAMPLE_EVERY_US = 10000 };

int main(int argc, char **argv)
{
    uint64_t peak_bytes = 0;
    int status = -1;
    pid_t command;

    if (argc < 3)
        errx(EXIT_FAILURE, "usage: peak STORE COMMAND...");
    if (posix_spawnp(&command, argv[2], NULL, NULL, argv + 2, environ) != 0)
        errx(EXIT_FAILURE, "cannot run %s", argv[2]);
    do {
        usleep(SAMPLE_EVERY_US);
        peak_bytes = max_u64(peak_bytes, footprint_bytes(argv[1]));
    } while (waitpid(command, &status, WNOHANG) == 0);

    printf("%" PRIu64 "\n", peak_bytes);
    return status == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
