/* No two downloads of one kind overlap, so readers of the same bytes share a request. An order owns
 * no download: it waits until none that touches its ranges is left.
 *
 * While the replica is out of reach only one download runs, as a probe, and orders wait only for
 * its first second. So the first read of an outage takes the source's whole patience, and the next
 * ones fail quickly. */
#include "fs/want/downloads.h"

#include "base/io.h"
#include "kv/evict.h"
#include "kv/heal.h"

#define PROBE_NS SECOND_NS
#define OUTAGE_MEMORY_NS (30 * SECOND_NS)
#define MESSAGE_EVERY_NS (60 * SECOND_NS)
#define WINDOW_MIN_BYTES (256 * KIB)
#define WINDOW_MAX_BYTES (4 * MIB)
#define PART_MAX_BYTES (2 * MIB)

enum { FAILURES_MAX = 3, WINDOW_GROWTH = 4 };

struct download {
    TAILQ_ENTRY(download) link;
    enum download_kind kind;
    struct range_list ranges;
    uint64_t bytes, began_ns;
    bool is_running;
    bool is_awaited; /* an order waits for it */
    bool is_exact;   /* it has nothing but what an order needs */
};

void downloads_init(struct downloads *downloads, struct io *io, struct kv *kv, bool threaded)
{
    *downloads = (struct downloads){.io = io,
                                    .kv = kv,
                                    .may_have_threads = threaded,
                                    .lock = LOCK_OF(LOCK_DOWNLOADS),
                                    .has_work = PTHREAD_COND_INITIALIZER,
                                    .has_changed = PTHREAD_COND_INITIALIZER};
    TAILQ_INIT(&downloads->all);
}

/* The tree keeps only so much in memory. Not all of that may be on its way or read ahead, so that
 * what has come is still there when its reader asks again. */
uint64_t downloads_ahead_bytes(const struct downloads *downloads)
{
    return kv_bring_back_bytes(downloads->kv) / 4 * 3;
}

static uint64_t halve_to_fit(uint64_t bytes, uint64_t room_bytes)
{
    while (bytes > room_bytes && bytes > IO_BLOCK)
        bytes /= 2;
    return bytes;
}

uint64_t downloads_part_bytes(const struct downloads *downloads)
{
    return halve_to_fit(PART_MAX_BYTES, downloads_ahead_bytes(downloads) / 4);
}

static bool sets_meet(const struct range_list *a, const struct range_list *b)
{
    for (size_t i = 0; i < a->count; i++)
        if (ranges_bytes_within(b, a->items[i]))
            return true;
    return false;
}

/* ---- Waking ---- */

void downloads_note_change(struct downloads *downloads)
{
    lock_acquire(&downloads->lock);
    downloads->changes++;
    pthread_cond_broadcast(&downloads->has_changed);
    lock_release(&downloads->lock);
    if (downloads->watcher.changed)
        downloads->watcher.changed(downloads->watcher.context);
}

void downloads_await_change(struct downloads *downloads, uint64_t changes)
{
    struct timespec deadline;

    io_will_block(downloads->io);
    clock_gettime(CLOCK_REALTIME, &deadline);
    uint64_t ns = (uint64_t)deadline.tv_nsec + FS_WANT_POLL_MS * MILLISECOND_NS;
    deadline.tv_sec += (time_t)(ns / SECOND_NS);
    deadline.tv_nsec = (long)(ns % SECOND_NS);
    lock_acquire(&downloads->lock);
    if (downloads->changes == changes)
        lock_wait_until(&downloads->lock, &downloads->has_changed, &deadline);
    lock_release(&downloads->lock);
}

/* ---- Running ---- */

/* Whether the error says something of these bytes alone, and not of the way to the replica. */
static bool is_about_bytes(int err)
{
    return err == -ENOENT || err == -ENODATA || err == -EBADMSG || err == -EIO || err == -E2BIG ||
           err == -ENOMEM;
}

static void remove_download(struct downloads *downloads, struct download *download, int err)
{
    struct order *order;

    lock_assert_held(&downloads->lock);
    LIST_FOREACH(order, &downloads->orders, link)
    {
        if (!sets_meet(&order->ranges[download->kind], &download->ranges))
            continue;
        order->must_look = true;
        if (is_about_bytes(err) && !download->is_exact)
            order->is_exact = true; /* the fault may lie in bytes that it does not need */
        else if (err)
            order->failures += is_about_bytes(err) ? FAILURES_MAX : 1;
    }
    TAILQ_REMOVE(&downloads->all, download, link);
    downloads->queued_count -= !download->is_running;
    array_free(&download->ranges);
    free(download);
}

static void remove_queued(struct downloads *downloads)
{
    for (struct download *download = TAILQ_FIRST(&downloads->all), *next; download;
         download = next) {
        next = TAILQ_NEXT(download, link);
        if (!download->is_running)
            remove_download(downloads, download, 0);
    }
}

static void note_result(struct downloads *downloads, const struct download *download, int err,
                        const struct why *why)
{
    uint64_t now_ns = io_now_ns(downloads->io);
    struct order *order;

    lock_assert_held(&downloads->lock);
    downloads->count++;
    downloads->failed_count += err != 0;
    if (err && download->is_awaited && !downloads->is_ending &&
        (!downloads->last_message_ns || now_ns > downloads->last_message_ns + MESSAGE_EVERY_NS)) {
        downloads->last_message_ns = now_ns;
        msg_send(io_messages(downloads->io), MSG_ERROR, "cannot bring back evicted contents: %s",
                 why->text[0] ? why->text : strerror(-err));
    }
    if (!err || is_about_bytes(err)) {
        downloads->last_success_ns = now_ns;
        if (downloads->outages)
            LIST_FOREACH(order, &downloads->orders, link)
        order->must_look = true;
        downloads->outages = 0;
    } else if (download->began_ns >=
               max_u64(downloads->last_success_ns, downloads->last_outage_ns)) {
        downloads->outages++;
        downloads->last_outage_ns = now_ns;
        remove_queued(downloads);
    }
}

/* Those that somebody waits for go first, and read-ahead leaves them some threads. */
static struct download *next_to_run(struct downloads *downloads)
{
    struct download *download, *ahead = NULL;

    lock_assert_held(&downloads->lock);
    if (downloads->running_bytes >= downloads_ahead_bytes(downloads))
        return NULL;
    TAILQ_FOREACH(download, &downloads->all, link)
    {
        if (!download->is_running && download->is_awaited)
            return download;
        if (!download->is_running && !ahead)
            ahead = download;
    }
    return downloads->running_count < DOWNLOAD_THREADS - DOWNLOAD_THREADS / 4 ? ahead : NULL;
}

/* Returns false if none may run. It releases the lock meanwhile. */
static bool run_next(struct downloads *downloads)
{
    struct download *download = next_to_run(downloads);
    struct why why = {""};
    int err = 0;

    if (!download)
        return false;
    download->is_running = true;
    download->began_ns = io_now_ns(downloads->io);
    downloads->queued_count--;
    downloads->running_count++;
    downloads->running_bytes += download->bytes;
    if (downloads->queued_count)
        pthread_cond_signal(&downloads->has_work);
    lock_release(&downloads->lock);

    if (download->kind == DOWNLOAD_EVICTED)
        err = kv_bring_back(downloads->kv, download->ranges.items, download->ranges.count, &why);
    else
        kv_rescue_ahead(downloads->kv, download->ranges.items, download->ranges.count);

    lock_acquire(&downloads->lock);
    downloads->running_count--;
    downloads->running_bytes -= download->bytes;
    if (download->kind == DOWNLOAD_EVICTED)
        note_result(downloads, download, err, &why);
    remove_download(downloads, download, err);
    lock_release(&downloads->lock);
    downloads_note_change(downloads);
    lock_acquire(&downloads->lock);
    return true;
}

static void *run_downloads(void *context)
{
    struct downloads *downloads = context;

    pthread_setname_np(pthread_self(), "shalefs-down");
    lock_acquire(&downloads->lock);
    while (!downloads->is_ending)
        if (!run_next(downloads))
            lock_wait(&downloads->lock, &downloads->has_work);
    lock_release(&downloads->lock);
    return NULL;
}

static void run_here_if_threadless(struct downloads *downloads)
{
    while (!downloads->thread_count && run_next(downloads))
        continue;
}

/* Takes the list's memory, and leaves out what other downloads have. */
static void queue(struct downloads *downloads, struct download terms)
{
    struct download *download;

    lock_assert_held(&downloads->lock);
    TAILQ_FOREACH(download, &downloads->all, link)
    if (download->kind == terms.kind && sets_meet(&terms.ranges, &download->ranges))
        ranges_subtract(&terms.ranges, &download->ranges);
    download = terms.ranges.count && !terms.ranges.failed ? malloc(sizeof *download) : NULL;
    if (!download) {
        array_free(&terms.ranges);
        return;
    }
    *download = terms;
    download->bytes = ranges_bytes(&terms.ranges);
    TAILQ_INSERT_TAIL(&downloads->all, download, link);
    downloads->queued_count++;

    unsigned *count = &downloads->thread_count;
    if (downloads->may_have_threads && *count < DOWNLOAD_THREADS &&
        *count < downloads->running_count + downloads->queued_count) {
        io_will_block(downloads->io); /* so that the new thread inherits no colocation */
        *count += pthread_create(&downloads->threads[*count], NULL, run_downloads, downloads) == 0;
    }
    pthread_cond_signal(&downloads->has_work);
}

/* ---- Asking ---- */

/* A request costs far more than its bytes, and files that were written together are mostly read
 * together. So a download takes the whole aligned window around what is needed. A window grows each
 * time that the next need lies beside it. */
static struct vlog_range window_around(struct downloads *downloads, vlog_addr addr)
{
    uint64_t most = halve_to_fit(WINDOW_MAX_BYTES, downloads_ahead_bytes(downloads) / 3);
    struct vlog_range *trail = downloads->trails;

    while (trail < downloads->trails + DOWNLOAD_TRAILS &&
           (addr + trail->len < trail->addr || addr >= range_end(*trail) + trail->len))
        trail++;
    bool is_near = trail < downloads->trails + DOWNLOAD_TRAILS;
    if (!is_near)
        trail = &downloads->trails[downloads->next_trail++ % DOWNLOAD_TRAILS];
    uint64_t len = min_u64(is_near ? trail->len * WINDOW_GROWTH : WINDOW_MIN_BYTES, most);
    *trail = (struct vlog_range){align_down(addr, len), len};
    return *trail;
}

/* Returns false, with nothing changed, if the ranges are scattered. */
static bool widen(struct downloads *downloads, struct range_list *ranges)
{
    vlog_addr start = ranges->items[0].addr, end = range_end(ranges->items[ranges->count - 1]);

    if (end - start > max_u64(2 * ranges_bytes(ranges), WINDOW_MIN_BYTES))
        return false;
    struct vlog_range window = window_around(downloads, start);
    ranges->count = 1;
    ranges->items[0] = range_between(window.addr, max_u64(range_end(window), end));
    return true;
}

static bool is_down(const struct downloads *downloads, unsigned outages)
{
    return downloads->outages >= outages &&
           io_now_ns(downloads->io) < downloads->last_outage_ns + OUTAGE_MEMORY_NS;
}

static struct download *probe_of(struct downloads *downloads)
{
    struct download *download;

    TAILQ_FOREACH(download, &downloads->all, link)
    if (download->kind == DOWNLOAD_EVICTED)
        return is_down(downloads, 1) ? download : NULL;
    return NULL;
}

/* Appends the ranges that a read would still fail on. It may ask the host, so the lock is not held.
 */
static void find_evicted(struct kv *kv, const struct range_list *ranges, struct range_list *out)
{
    for (size_t i = 0; i < ranges->count; i++)
        if (kv_must_bring_back(kv, ranges->items[i]))
            ranges_append(out, ranges->items[i]);
}

bool downloads_read_ahead(struct downloads *downloads, struct range_list *ranges)
{
    struct download terms = {.kind = DOWNLOAD_EVICTED};

    find_evicted(downloads->kv, ranges, &terms.ranges);
    array_free(ranges);
    bool has_any = terms.ranges.count;
    lock_acquire(&downloads->lock);
    if (is_down(downloads, 1) || downloads->is_ending)
        array_free(&terms.ranges);
    queue(downloads, terms);
    run_here_if_threadless(downloads);
    lock_release(&downloads->lock);
    return has_any;
}

/* Marks the downloads that the order waits for, and returns whether there are any. It takes their
 * ranges out of `uncovered`, which may be NULL. */
static bool find_awaited(struct downloads *downloads, const struct order *order,
                         struct range_list *uncovered)
{
    struct download *download;
    bool has_any = false;

    TAILQ_FOREACH(download, &downloads->all, link)
    {
        if (!sets_meet(&order->ranges[download->kind], &download->ranges))
            continue;
        if (!download->is_awaited && !download->is_running)
            pthread_cond_signal(&downloads->has_work);
        has_any = download->is_awaited = true;
        if (uncovered && download->kind == DOWNLOAD_EVICTED)
            ranges_subtract(uncovered, &download->ranges);
    }
    return has_any;
}

/* Takes the memory of `evicted`. */
static void ask(struct downloads *downloads, struct order *order, struct range_list evicted)
{
    struct download terms = {.kind = DOWNLOAD_DAMAGED, .is_awaited = true, .is_exact = true};

    array_append(&terms.ranges, &order->ranges[DOWNLOAD_DAMAGED]);
    queue(downloads, terms);

    find_awaited(downloads, order, &evicted);
    terms.kind = DOWNLOAD_EVICTED;
    terms.is_exact = order->is_exact || !evicted.count || !widen(downloads, &evicted);
    terms.ranges = evicted;
    queue(downloads, terms);
    order->has_asked = true;
    run_here_if_threadless(downloads);
}

/* ---- Orders ---- */

static bool is_hopeless(struct downloads *downloads, const struct order *order)
{
    if (downloads->is_ending || order->failures >= FAILURES_MAX)
        return true;
    if (!order->ranges[DOWNLOAD_EVICTED].count ||
        !is_down(downloads, order->persists ? FAILURES_MAX : 1))
        return false;
    const struct download *probe = probe_of(downloads);
    return order->failures || downloads->last_outage_ns > order->placed_ns ||
           (probe && probe->is_running && io_now_ns(downloads->io) > probe->began_ns + PROBE_NS);
}

static int judge(struct downloads *downloads, struct order *order)
{
    if (is_hopeless(downloads, order))
        return -EIO;
    if (!order->has_asked || !order->must_look)
        return -EINPROGRESS;
    order->must_look = false;
    return find_awaited(downloads, order, NULL) ? -EINPROGRESS : 0;
}

int downloads_poll(struct downloads *downloads, struct order *order)
{
    struct range_list evicted = {0};

    lock_acquire(&downloads->lock);
    if (!order->is_placed) {
        for (enum download_kind kind = 0; kind < DOWNLOAD_KINDS; kind++)
            ranges_normalize(&order->ranges[kind], NULL);
        LIST_INSERT_HEAD(&downloads->orders, order, link);
        order->is_placed = true;
        order->has_asked = false;
        order->placed_ns = io_now_ns(downloads->io);
    }
    if (!order->has_asked && !is_hopeless(downloads, order) &&
        !(order->ranges[DOWNLOAD_EVICTED].count && probe_of(downloads))) {
        lock_release(&downloads->lock);
        find_evicted(downloads->kv, &order->ranges[DOWNLOAD_EVICTED], &evicted);
        lock_acquire(&downloads->lock);
        ask(downloads, order, evicted);
        order->must_look = true;
    }
    int result = judge(downloads, order);
    lock_release(&downloads->lock);
    if (result != -EINPROGRESS)
        downloads_withdraw(downloads, order);
    return result;
}

void downloads_withdraw(struct downloads *downloads, struct order *order)
{
    if (order->is_placed) {
        lock_acquire(&downloads->lock);
        LIST_REMOVE(order, link);
        order->is_placed = false;
        lock_release(&downloads->lock);
    }
    for (enum download_kind kind = 0; kind < DOWNLOAD_KINDS; kind++)
        array_free(&order->ranges[kind]);
}

/* ---- Ending ---- */

void downloads_cancel(struct downloads *downloads)
{
    lock_acquire(&downloads->lock);
    downloads->is_ending = true;
    remove_queued(downloads);
    pthread_cond_broadcast(&downloads->has_work);
    lock_release(&downloads->lock);
    downloads_note_change(downloads);
}

void downloads_destroy(struct downloads *downloads)
{
    downloads_cancel(downloads);
    for (unsigned i = 0; i < downloads->thread_count; i++)
        pthread_join(downloads->threads[i], NULL);
}
