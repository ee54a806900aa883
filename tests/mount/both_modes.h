/* A way to try something in each cache mode and across a remount, and short forms for the system
 * calls that such tests are made of. Each fails the test if its step fails. */
#pragma once

#include <criterion/criterion.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/support/mounted.h"

/* For `.disabled`, on tests that would only take long under a sanitizer. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define SANITIZED true
#else
#define SANITIZED false
#endif

enum { USER = 1000, OTHER_USER = 1001, GROUP = 2000 };

/* Calls `test` with a new store mounted, once for each cache mode. `options` may be empty. */
void for_each_mode(const char *options, void (*test)(struct mounted *mount));

/* Calls `change` and `check` in the root of a new store, and `check` again after a remount, since
 * the kernel's cache hides a daemon's mistakes. Neither may leave a file open. */
void in_both_modes(const char *options, void (*change)(void), void (*check)(void));

/* Yields the result of a call that must not be negative. */
#define OK(call) assert_ok((long)(call), #call, __FILE__, __LINE__)
#define FAILS(call, error) assert_fails((long)(call), error, #call, __FILE__, __LINE__)

/* Compares all that a command prints. The command is no format. */
#define PRINTS(command, expected) assert_prints(command, expected)

long assert_ok(long result, const char *call, const char *file, int line);
void assert_fails(long result, int error, const char *call, const char *file, int line);
void assert_prints(const char *command, const char *expected);

/* Up to 4 MiB of fixed bytes, none of them zero, aligned for O_DIRECT. */
const char *noise(void);

/* Returns a new file that holds `len` bytes of noise, open for reading and writing. */
int open_with_noise(const char *path, size_t len);
void make_file(const char *path, const char *text);

struct stat stat_of(const char *path); /* does not follow a link */
const char *path_of(int fd);           /* in /proc; good until the next call */

/* The file holds `bytes` at `offset`, or zeros if that is NULL. */
void assert_range(const char *path, off_t offset, const void *bytes, size_t len);
void assert_text(const char *path, const char *text);

/* Changes the effective user and group, without further groups; 0 goes back to root. */
void become(uid_t user);

/* Returns a time later than every stamp so far, and not later than any to come. */
struct timespec next_tick(void);
bool is_since(struct timespec stamp, struct timespec tick);
