/* The leader may run as SCHED_IDLE on its client's core, but no thread is left like that. */
#include <dirent.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/xattr.h>
#include <time.h>

#include "tests/mount/both_modes.h"

enum { PATIENCE_S = 50, GLANCE_S = 2, LOOK_US = 200, REQUESTS_PER_LOOK = 20 };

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

static bool may_raise_priority(void)
{
    return sh("chrt --idle 0 chrt --other 0 true").status == 0;
}

static bool machine_allows_it(void)
{
    return cores_of(0) > 1 && sched_getscheduler(0) == SCHED_OTHER && may_raise_priority() &&
           getpriority(PRIO_PROCESS, 0) >= 0;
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

static void *send_until_done(void *is_done)
{
    while (!*(atomic_bool *)is_done)
        (void)getxattr("mnt", "user.absent", NULL, 0);
    return NULL;
}

/* The client is another thread, since on a busy machine it sleeps for as long as the leader is
 * colocated. */
static bool is_seen_colocated(const struct mounted *mount, bool is_patient)
{
    time_t end = time(NULL) + (is_patient ? PATIENCE_S : GLANCE_S);
    atomic_bool is_done = false;
    bool is_seen = false;
    pthread_t client;

    cr_assert_eq(pthread_create(&client, NULL, send_until_done, &is_done), 0);
    while (!is_seen && time(NULL) < end) {
        usleep(LOOK_US);
        is_seen = find_thread(mount, is_colocated);
    }
    is_done = true;
    pthread_join(client, NULL);
    return is_seen;
}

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
    mounted_finish(&mount);
}

/* As io_uring would make one. */
static pid_t make_a_thread_idle(const struct mounted *mount)
{
    sandbox_require(may_raise_priority(), "the right to raise a thread's priority");
    pid_t thread = find_thread(mount, is_background);
    cr_assert_neq(thread, 0);
    OK(set_policy(thread, SCHED_IDLE));
    return thread;
}

Test(colocation, a_thread_that_inherits_the_low_priority_is_restored)
{
    struct mounted mount = mounted_new("", "");
    pid_t thread = make_a_thread_idle(&mount);

    for (time_t end = time(NULL) + PATIENCE_S; is_idle(thread); send_requests())
        cr_assert_lt(time(NULL), end);
    mounted_finish(&mount);
}

Test(colocation, is_off_in_a_daemon_that_was_given_another_policy)
{
    struct mounted mount = mounted_new("", "");

    OK(set_policy(mount.daemon, SCHED_BATCH));
    pid_t thread = make_a_thread_idle(&mount);
    cr_assert_not(is_seen_colocated(&mount, false));
    cr_assert(is_idle(thread));
    OK(set_policy(thread, SCHED_OTHER));
    mounted_finish(&mount);
}

Test(colocation, is_off_in_a_daemon_that_could_not_raise_its_priority_again)
{
    sandbox_require_root();
    sh_ok("mkfs.shalefs store && mkdir mnt");
    struct mounted mount = {.store = "store", .dir = "mnt"};
    mount.daemon = sh_start(MOUNTED_LOG, "exec prlimit --nice=0 setpriv --bounding-set=-sys_nice "
                                         "shalefs mount -f store mnt");
    sh_ok("until mountpoint -q mnt; do sleep 0.05; done");

    cr_assert_not(is_seen_colocated(&mount, false));
    cr_assert_eq(find_thread(&mount, is_unusual), 0);
    mounted_finish(&mount);
}
