/* The daemon's main thread, from opening the store to closing it. The store is opened for writing
 * only after the mount has succeeded, so a refused mount leaves it unchanged. The store's lock is
 * the last thing to go.
 *
 * The daemon's layers are, from the top: serve/ reads requests and dispatches them; commands/ obeys
 * the commands of `shalefs`; handlers/ answers the kernel's other requests; mount/ has the state of
 * a mount, and the worker pool; and util/ has what needs no mount. The headers at the top of this
 * folder are all that the command may include. */
#include "fs/fuse/daemon.h"

#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "fs/evict.h"
#include "fs/fuse/commands/commands.h"
#include "fs/fuse/mount/session.h"
#include "fs/fuse/serve/leader.h"
#include "fs/fuse/util/memory_budget.h"
#include "fs/schedule.h"
#include "fs/tool/source.h"
#include "fs/tool/store.h"
#include "fs/tool/unlock.h"
#include "fs/want.h"

/* Everything that the main thread owns. */
struct process {
    struct daemon daemon;
    struct server live;
    struct commands commands;
    int signals;     /* a signalfd */
    int mount_table; /* from remounts_watch() */
};

/* Threads started later inherit the mask, so the signals come only through the descriptor. */
static int take_signals(void)
{
    struct sigaction hangup;
    sigset_t endings;

    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    sigemptyset(&endings);
    sigaddset(&endings, SIGTERM);
    sigaddset(&endings, SIGINT);
    if (sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler != SIG_IGN) /* not nohup */
        sigaddset(&endings, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &endings, NULL);
    return signalfd(-1, &endings, SFD_CLOEXEC);
}

static void raise_file_limit(void)
{
    struct rlimit files;

    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

/* Returns a descriptor that becomes readable when the wall clock is set or the machine resumes, or
 * -1. It is a timer that never expires, and that the kernel cancels at those moments. */
static int watch_clock(void)
{
    struct itimerspec never = {.it_value.tv_sec = INT64_MAX / SECOND_NS};
    int timer = timerfd_create(CLOCK_REALTIME, TFD_CLOEXEC | TFD_NONBLOCK);

    if (timer >= 0)
        (void)timerfd_settime(timer, TFD_TIMER_ABSTIME | TFD_TIMER_CANCEL_ON_SET, &never, NULL);
    return timer;
}

static void notice_clock(struct server *server, struct pollfd *clock)
{
    close(clock->fd);
    clock->fd = watch_clock();
    fs_schedule_notice_clock(server->fs);
}

/* Does the chores that workers leave to the main thread, until a signal comes or the kernel ends
 * the connection. */
static void keep_watch(struct process *process)
{
    struct server *server = &process->live;
    struct pollfd events[] = {{.fd = process->signals, .events = POLLIN},
                              {.fd = server->daemon->alarm, .events = POLLIN},
                              {.fd = process->mount_table, .events = POLLPRI},
                              {.fd = watch_clock(), .events = POLLIN}};

    while (!events[0].revents && !server->is_disconnected) {
        eventfd_t count;
        poll(events, COUNT_OF(events), writers_recount(server));
        eventfd_read(server->daemon->alarm, &count);
        if (events[2].revents)
            remounts_notice(server);
        if (events[3].revents)
            notice_clock(server, &events[3]);
        pages_drop_stale(server);
        snapshot_mounts_tidy(server->daemon);
        snapdir_mount_tend(server->daemon);
    }
    if (events[3].fd >= 0)
        close(events[3].fd);
}

static void wake_aside(void *daemon)
{
    aside_wake(daemon);
}

static bool may_upload(void *context)
{
    const struct daemon *daemon = context;

    return pushes_may_make_room(&daemon->commands->pushes);
}

static void prepare_waiting(struct server *server)
{
    struct daemon *daemon = server->daemon;
    struct fs_evict_stats stats;

    fs_evict_stats(server->fs, &stats);
    daemon->evicts = stats.tree.local_size_bytes || stats.tree.evicted_extents;
    aside_init(&daemon->aside, server->fs);
    fs_want_watch(server->fs, &(struct fs_want_watcher){wake_aside, may_upload, daemon});
}

static int serve(struct process *process, struct why *why)
{
    struct server *server = &process->live;

    int err = session_start(server, why);
    if (err)
        return err;
    gate_init(&process->daemon.gate, process->daemon.io, server->fs, process->daemon.alarm);
    snapdir_mount_prepare(server);
    remounts_notice(server);
    pushes_follow_settings(&process->commands.pushes, server);
    err = pool_start(server, leader_serve);
    if (err)
        return why_set(why, err, "cannot start a thread: %s", strerror(-err));
    snapdir_mount_start(server);
    server->config->ready(server->config->context);

    fs_schedule_start(server->fs);
    keep_watch(process);
    fs_schedule_stop(server->fs);
    store_announce_ending(process->daemon.store_dir);
    if (!server->is_disconnected && !server->config->options.read_only)
        pages_bring_in_all(server);
    fs_want_end_all(server->fs);
    store_source_shut(process->daemon.source); /* so that no thread waits for the replica */
    aside_end(server->daemon);
    pool_stop(server->daemon);
    return 0;
}

static int open_fs(struct server *server, struct why *why)
{
    const struct mount_options *mount = &server->config->options;
    struct fs_options options = {
        .kv = {.memory_bytes = daemon_budget_of(mount->memory_bytes).tree_bytes,
               .io_limit = mount->io_limit,
               .read_only = mount->read_only,
               .settles_at_close = true,
               .source = server->daemon->source,
               .no_gc = mount->no_gc},
        .threaded = true,
        .overrides_compression = mount->overrides_compression,
        .compression = mount->compression,
        .overrides_local_size = mount->overrides_local_size,
        .local_size_bytes = mount->local_size_bytes,
        .caller_stamps_writes = !mount->writethrough,
    };

    kv_options_leave_out(&options.kv, mount->without);
    io_on_block(server->daemon->io, pool_on_block, NULL);
    return store_blame(server->config->store,
                       fs_open(server->daemon->io, &options, &server->fs, why), why);
}

static int mount_and_serve(struct process *process, struct why *why)
{
    struct server *server = &process->live;

    int err = session_mount(server, why);
    if (err)
        return err;
    err = open_fs(server, why);
    if (err) {
        session_end(server);
        return err;
    }
    process->mount_table = remounts_watch();
    prepare_waiting(server);
    grafts_start(&process->commands.grafts, server);
    colocation_start(&process->daemon.colocation);
    err = serve(process, why);
    grafts_end(&process->commands.grafts);
    if (process->mount_table >= 0)
        close(process->mount_table);

    /* After a signal, the mount goes only when all is durable. fs_close() repeats any failure. */
    fs_sync(server->fs);
    session_end(server); /* first, since the path to a snapshot may lead through it */
    colocation_stop(&process->daemon.colocation);
    snapshot_mounts_end(server->daemon);
    snapdir_mount_end(server->daemon);
    pushes_end(&process->commands.pushes);
    int close_err = fs_close(server->fs);
    aside_destroy(&server->daemon->aside);
    if (close_err && !err)
        return why_set(why, close_err,
                       "the last commit failed (%s); recent changes may be lost: check the host, "
                       "then run fsck.shalefs",
                       strerror(-close_err));
    return err;
}

static int run_locked(struct process *process, struct why *why)
{
    struct server *server = &process->live;
    int err;

    process->signals = take_signals();
    if (process->signals < 0)
        return why_set(why, -errno, "cannot wait for signals: %s", strerror(errno));
    server->daemon->alarm = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (server->daemon->alarm < 0) {
        err = why_set(why, -errno, "cannot make an eventfd: %s", strerror(errno));
    } else {
        err = mount_and_serve(process, why);
        close(server->daemon->alarm);
    }
    close(process->signals);
    return err;
}

/* malloc gives threads heaps of their own. Any thread may fill the cache or a memtable, so each
 * heap could grow to the whole memory budget. */
static void limit_heaps(uint64_t memory_bytes)
{
#ifdef M_ARENA_MAX
    (void)mallopt(M_ARENA_MAX, (int)daemon_budget_of(memory_bytes).heaps);
#else
    (void)memory_bytes;
#endif
}

int daemon_run(const struct daemon_config *config, struct why *why)
{
    struct process process = {.daemon.commands = &process.commands};
    struct daemon *daemon = &process.daemon;
    const char *key_file = config->options.key_file;
    struct key_source key = {.file = *key_file ? key_file : NULL, .may_ask_systemd = true};

    raise_file_limit();
    limit_heaps(config->options.memory_bytes);
    int err = store_open_with_key(config->store, config->options.read_only, key, config->messages,
                                  &daemon->io, why);
    if (err)
        return err;
    daemon->traffic.began_ns = io_now_ns(daemon->io);
    daemon->store_dir = store_announce(config->store);
    daemon->source = store_source_new(daemon->io, config->store);
    server_init(&process.live, daemon, config);
    commands_init(&process.commands);

    err = run_locked(&process, why);

    commands_destroy(&process.commands);
    server_destroy(&process.live);
    store_source_free(daemon->source);
    io_free(daemon->io);
    if (daemon->store_dir >= 0)
        store_announce_end(daemon->store_dir, !err);
    return err;
}
