/* Reads /proc with plain system calls. */
#include "fs/fuse/util/proc.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

bool proc_is_own(void)
{
    char own[16] = "";

    return readlink("/proc/self", own, sizeof own - 1) > 0 && strtol(own, NULL, 10) == getpid();
}

int proc_core_of(pid_t thread)
{
    enum { FIELDS_FROM_NAME_TO_CORE = 37 };
    char text[1024];

    snprintf(text, sizeof text, "/proc/%d/task/%d/stat", thread, thread);
    int fd = open(text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -1;
    ssize_t len = read(fd, text, sizeof text - 1);
    close(fd);
    text[len > 0 ? len : 0] = '\0';

    const char *field = strrchr(text, ')'); /* the name may have spaces and brackets */
    for (int i = 0; field && i < FIELDS_FROM_NAME_TO_CORE; i++)
        field = strchr(field + 1, ' ');
    return field ? (int)strtol(field, NULL, 10) : -1;
}
