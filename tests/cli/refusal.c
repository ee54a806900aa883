/* A store counts as unchanged if its names, modes, times and bytes are. */
#include "tests/cli/refusal.h"

#include <criterion/criterion.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "kv/super.h"

static struct outcome state_of(const char *path)
{
    return sh("find '%s' -printf '%%p %%m %%s %%b %%C@\\n' -type f -exec cksum {} + | sort", path);
}

int assert_refused(const char *watched, const char *cause, const char *command)
{
    struct outcome before = state_of(watched);
    struct outcome refusal = sh("%s", command);
    struct outcome after = state_of(watched);
    const char *newline = strchr(refusal.err, '\n');
    const char *named = strstr(refusal.err, cause);

    cr_assert(refusal.status > 0 && refusal.status < 99, "exit code %d from %s\n%s", refusal.status,
              command, refusal.err);
    cr_assert(newline && !newline[1] && !*refusal.out, "not one line from %s:\n%s%s", command,
              refusal.out, refusal.err);
    cr_assert(named && strstr(named, "; "), "no '%s' and way out in: %s", cause, refusal.err);
    cr_assert_str_eq(before.out, after.out, "%s changed %s", command, watched);
    return refusal.status;
}

void make_store_newer(void)
{
    for (unsigned copy = 0; copy < SUPER_COPIES; copy++) {
        uint8_t block[IO_BLOCK];
        struct super super;
        char path[IO_NAME_MAX + 8];

        snprintf(path, sizeof path, "store/%s", super_name(copy));
        int fd = open(path, O_RDWR);
        cr_assert_eq(pread(fd, block, sizeof block, 0), IO_BLOCK);
        cr_assert_eq(super_decode(block, &super), 0);
        super.version++;
        super_encode(&super, block);
        cr_assert_eq(pwrite(fd, block, sizeof block, 0), IO_BLOCK);
        close(fd);
    }
}
