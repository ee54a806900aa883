#include "tests/mount/both_modes.h"

#include <grp.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "tests/support/rng.h"

static const char *stage = "";

static struct {
    void (*change)(void), (*check)(void);
} steps;

void for_each_mode(const char *options, void (*test)(struct mounted *mount))
{
    static const char *const modes[] = {"cache=writeback", "cache=writethrough"};
    char all_options[128];

    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        snprintf(all_options, sizeof all_options, "%s,%s", modes[i], options);
        struct mounted mount = mounted_new("-f", all_options);
        stage = modes[i];
        test(&mount);
        mounted_finish(&mount);
    }
}

static void inside(const struct mounted *mount, void (*step)(void))
{
    OK(chdir(mount->dir));
    step();
    OK(chdir(sandbox_path()));
}

static void take_steps(struct mounted *mount)
{
    static char remounted[64];

    inside(mount, steps.change);
    inside(mount, steps.check);
    mounted_remount(mount);
    snprintf(remounted, sizeof remounted, "%s, remounted", stage);
    stage = remounted;
    inside(mount, steps.check);
}

void in_both_modes(const char *options, void (*change)(void), void (*check)(void))
{
    steps.change = change;
    steps.check = check;
    for_each_mode(options, take_steps);
}

long assert_ok(long result, const char *call, const char *file, int line)
{
    if (result < 0)
        cr_assert_fail("%s:%d (%s): %s: %s", file, line, stage, call, strerror(errno));
    return result;
}

void assert_fails(long result, int error, const char *call, const char *file, int line)
{
    int found = result < 0 ? errno : 0;

    if (found != error)
        cr_assert_fail("%s:%d (%s): %s: %s instead of %s", file, line, stage, call, strerror(found),
                       strerrorname_np(error));
}

void assert_prints(const char *command, const char *expected)
{
    struct outcome outcome = sh_ok("%s", command);

    cr_assert_str_eq(outcome.out, expected, "(%s) %s\nprinted:\n%s\ninstead of:\n%s", stage,
                     command, outcome.out, expected);
}

const char *noise(void)
{
    static _Alignas(4096) char bytes[4 * MIB];
    struct rng rng = {1};

    if (!bytes[0])
        for (size_t i = 0; i < sizeof bytes; i++)
            bytes[i] = (char)(1 + rng_below(&rng, 255));
    return bytes;
}

static int open_with(const char *path, const char *bytes, size_t len)
{
    int fd = OK(open(path, O_RDWR | O_CREAT | O_EXCL, 0666));

    cr_assert_eq(OK(write(fd, bytes, len)), (long)len);
    return fd;
}

int open_with_noise(const char *path, size_t len)
{
    return open_with(path, noise(), len);
}

void make_file(const char *path, const char *text)
{
    OK(close(open_with(path, text, strlen(text))));
}

struct stat stat_of(const char *path)
{
    struct stat stat;

    cr_assert_eq(lstat(path, &stat), 0, "(%s) %s: %s", stage, path, strerror(errno));
    return stat;
}

const char *path_of(int fd)
{
    static char path[32];

    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    return path;
}

void assert_range(const char *path, off_t offset, const void *bytes, size_t len)
{
    char *found = malloc(len + 1);
    char *zeros = calloc(len + 1, 1);
    int fd = OK(open(path, O_RDONLY));

    cr_assert(OK(pread(fd, found, len, offset)) == (long)len &&
                  memcmp(found, bytes ?: zeros, len) == 0,
              "(%s) %s is wrong in the %zu bytes from %jd", stage, path, len, (intmax_t)offset);
    OK(close(fd));
    free(found);
    free(zeros);
}

void assert_text(const char *path, const char *text)
{
    cr_assert_eq(stat_of(path).st_size, (off_t)strlen(text), "(%s) the size of %s", stage, path);
    assert_range(path, 0, text, strlen(text));
}

void become(uid_t user)
{
    OK(seteuid(0));
    OK(setgroups(0, NULL));
    OK(setegid(user));
    OK(seteuid(user));
}

bool is_since(struct timespec stamp, struct timespec tick)
{
    return stamp.tv_sec != tick.tv_sec ? stamp.tv_sec > tick.tv_sec : stamp.tv_nsec >= tick.tv_nsec;
}

struct timespec next_tick(void)
{
    struct timespec now, tick;

    clock_gettime(CLOCK_REALTIME, &now);
    do {
        usleep(500);
        clock_gettime(CLOCK_REALTIME_COARSE, &tick);
    } while (is_since(now, tick));
    return tick;
}
