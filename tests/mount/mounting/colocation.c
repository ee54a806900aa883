/* The leader may run as SCHED_IDLE on its client's core, but no thread is left like that. */
#include <dirent.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/xattr.h>
#include <time.h>

#include "tests/mount/both_modes.h"

enum { PATIENCE_S = 40, REQUESTS_PER_LOOK = 20, FEW_LOOKS = 200 };

TestSuite(colocation, .init = sandbox_enter, .timeout = 180);

static int set_policy(pid_t thread, int policy)
{
    return sched_setscheduler(thread, policy, &(struct sched_param){0});
}

static int cores_of(pid_t thread)
{
    cpu_set_t cores;
    return sched_getaffinity(thread, sizeof cores, &cores) ? 0 : CPU_COUNT(&cores);
}

static bool machine_allows_it(void)
{
    return cores_of(0) > 1 && sched_getscheduler(0) == SCHED_OTHER &&
           sh("chrt --idle 0 chrt --other 0 true").status == 0;
}

static bool is_idle(pid_t thread)
{
    return sched_getscheduler(thread) == SCHED_IDLE;
}

static bool is_pinned(pid_t thread)
{
    return cores_of(thread) == 1 && cores_of(0) > 1;
}

static bool is_colocated(pid_t thread)
{
    return is_idle(thread) && is_pinned(thread);
}

static bool is_unusual(pid_t thread)
{
    return is_idle(thread) || is_pinned(thread);
}

static bool is_background(pid_t thread)
{
    return sh("grep -qx shalefs-flush /proc/%d/comm", thread).status == 0;
}

/* Returns a thread of the daemon that passes the test, or 0. */
static pid_t find_thread(const struct mounted *mount, bool (*test)(pid_t thread))
{
    char path[64];
    pid_t found = 0;

    snprintf(path, sizeof path, "/proc/%d/task", mount->daemon);
    DIR *threads = opendir(path);
    cr_assert_not_null(threads);
    for (const struct dirent *entry; !found && (entry = readdir(threads));) {
        pid_t thread = (pid_t)strtol(entry->d_name, NULL, 10);
        found = thread && test(thread) ? thread : 0;
    }
    closedir(threads);
    return found;
}

static void send_requests(void)
{
    for (int i = 0; i < REQUESTS_PER_LOOK; i++)
        FAILS(getxattr("mnt", "user.absent", NULL, 0), ENODATA);
}

static bool is_seen_colocated(const struct mounted *mount, bool is_patient)
{
    time_t end = time(NULL) + PATIENCE_S;

    for (int looks = 0; is_patient ? time(NULL) < end : looks < FEW_LOOKS; looks++) {
        send_requests();
        if (find_thread(mount, is_colocated))
            return true;
    }
    return false;
}

/* It never sleeps, so a leader on this core is starved meanwhile. */
static void await_usual_threads(const struct mounted *mount)
{
    for (time_t end = time(NULL) + PATIENCE_S; find_thread(mount, is_unusual);)
        cr_assert_lt(time(NULL), end, "a thread is still idle or pinned");
}

Test(colocation, lasts_only_while_a_lone_client_sends_requests)
{
    struct mounted mount = mounted_new("", "");
    bool is_allowed = machine_allows_it();

    for (int round = 0; round < 2; round++) {
        cr_assert_eq(is_seen_colocated(&mount, is_allowed), is_allowed);
        await_usual_threads(&mount);
    }
    cr_assert_eq(is_seen_colocated(&mount, is_allowed), is_allowed);
    mounted_finish(&mount);
}

Test(colocation, a_thread_that_inherits_the_low_priority_is_restored)
{
    struct mounted mount = mounted_new("", "");
    bool is_allowed = machine_allows_it();
    pid_t thread = find_thread(&mount, is_background);

    cr_assert_neq(thread, 0);
    OK(set_policy(thread, SCHED_IDLE));
    for (time_t end = time(NULL) + PATIENCE_S; is_allowed && is_idle(thread) && time(NULL) < end;)
        send_requests();
    cr_assert_eq(is_idle(thread), !is_allowed);
    mounted_finish(&mount);
}

Test(colocation, is_off_in_a_daemon_that_was_given_another_policy)
{
    struct mounted mount = mounted_new("", "");
    pid_t thread = find_thread(&mount, is_background);

    cr_assert_neq(thread, 0);
    OK(set_policy(mount.daemon, SCHED_BATCH));
    OK(set_policy(thread, SCHED_IDLE));
    cr_assert_not(is_seen_colocated(&mount, false));
    cr_assert(is_idle(thread));
    mounted_finish(&mount);
}
