/* Draws the line of progress. It never wraps, so a carriage return always finds its start. */
#include "base/progress.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define REDRAW_NS (200 * MILLISECOND_NS)
#define WIPE_LINE "\r\033[K"

void progress_init(struct progress *progress)
{
    *progress = (struct progress){.on_terminal = isatty(STDERR_FILENO)};
}

static int terminal_columns(void)
{
    struct winsize size;

    return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col ? size.ws_col : 80;
}

void progress_show(struct progress *progress, const char *stage, uint64_t done, uint64_t total)
{
    struct timespec now;
    char line[256];

    if (!progress->on_terminal)
        return;
    clock_gettime(CLOCK_MONOTONIC, &now);
    uint64_t now_ns = (uint64_t)now.tv_sec * SECOND_NS + (uint64_t)now.tv_nsec;
    if (progress->drawn && now_ns - progress->drawn_at_ns < REDRAW_NS)
        return;

    if (total)
        snprintf(line, sizeof line, "%s: %u%%", stage,
                 (unsigned)(100.0 * (double)min_u64(done, total) / (double)total));
    else
        snprintf(line, sizeof line, "%s: %" PRIu64, stage, done);
    fprintf(stderr, WIPE_LINE "%.*s", terminal_columns() - 1, line);
    progress->drawn = true;
    progress->drawn_at_ns = now_ns;
}

void progress_clear(struct progress *progress)
{
    if (progress->drawn)
        fputs(WIPE_LINE, stderr);
    progress->drawn = false;
}
