#include "tests/base/quirks.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/io.h"

struct io_uring;

struct quirks quirks;

ssize_t __real_pread64(int fd, void *bytes, size_t len, off_t offset);
ssize_t __real_pwrite64(int fd, const void *bytes, size_t len, off_t offset);
int __real_fdatasync(int fd);
int __real_fallocate64(int fd, int flags, off_t offset, off_t len);
int __real_io_uring_submit(struct io_uring *ring);

static int fail_with(int error)
{
    errno = error;
    return -1;
}

/* Returns the errno to fail with, or 0 and perhaps a shorter length. */
static int meddle(int fd, size_t *len)
{
    unsigned nth = quirks.transfers++;

    if (quirks.direct_is_invalid && (fcntl(fd, F_GETFL) & O_DIRECT))
        return EINVAL;
    if (!quirks.stammers)
        return 0;
    *len = IO_BLOCK;
    return nth % 2 ? EINTR : 0;
}

ssize_t __wrap_pread64(int fd, void *bytes, size_t len, off_t offset)
{
    int error = meddle(fd, &len);

    return error ? fail_with(error) : __real_pread64(fd, bytes, len, offset);
}

ssize_t __wrap_pwrite64(int fd, const void *bytes, size_t len, off_t offset)
{
    int error = meddle(fd, &len) ?: quirks.write_errno;

    return error ? fail_with(error) : __real_pwrite64(fd, bytes, len, offset);
}

int __wrap_fdatasync(int fd)
{
    return quirks.sync_errno ? fail_with(quirks.sync_errno) : __real_fdatasync(fd);
}

int __wrap_fallocate64(int fd, int flags, off_t offset, off_t len)
{
    if (!quirks.fallocate_errno)
        return __real_fallocate64(fd, flags, offset, len);
    __real_fallocate64(fd, flags, offset, len / 2);
    return fail_with(quirks.fallocate_errno);
}

int __wrap_io_uring_submit(struct io_uring *ring)
{
    return quirks.submit_errno ? -quirks.submit_errno : __real_io_uring_submit(ring);
}
