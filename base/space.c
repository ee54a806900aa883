/* The account of room on the host, and the reserve.
 *
 * Bytes are charged before they are allocated and credited after they are released, so
 * `used_bytes` errs only upwards, but for the blocks that the host spends on its own maps: a slack
 * below the cap and a rare recount cover those. The lock is held over host calls on the reserve's
 * files, but not over those on anyone else's. */
#include "base/space.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/codec.h"

#define RESERVE_PREFIX "reserve-"

enum { RESERVE_DIGITS = 12, CAP_SLACK_SHARE = 256, RECOUNT_MIN_CHANGES = 1024 };

struct space {
    struct io *io;
    struct space_config config;
    atomic_uint extra_units;   /* from space_expect() */
    atomic_int first_admitted; /* the lowest class that needs no second look */

    pthread_mutex_t lock;
    uint64_t used_bytes;
    uint64_t host_free_bytes; /* when last asked */
    struct buf reserve;       /* the numbers of its files */
    uint64_t next_number;
    bool overdrawn; /* found above the cap, and not yet back under it */
    unsigned changes_in_flight;
    uint64_t changes_until_recount;
};

struct reserve_name {
    char text[IO_NAME_MAX];
};

static struct reserve_name reserve_name(uint64_t number)
{
    struct reserve_name name;
    (void)snprintf(name.text, sizeof name.text, RESERVE_PREFIX "%0*" PRIx64, RESERVE_DIGITS,
                   number);
    return name;
}

bool space_owns_name(const char *name)
{
    if (!slice_starts_with(slice_of_text(name), slice_of_text(RESERVE_PREFIX)))
        return false;
    const char *digits = name + strlen(RESERVE_PREFIX);
    return strspn(digits, "0123456789abcdef") == RESERVE_DIGITS && !digits[RESERVE_DIGITS];
}

/* ---- The account. All of this needs the lock. ---- */

static uint64_t held_units(const struct space *space)
{
    return space->reserve.len / sizeof(uint64_t);
}

static uint64_t wanted_units(const struct space *space)
{
    return (uint64_t)space->config.reserve_units + space->extra_units;
}

/* What deletes must leave for the flushes and compactions that turn them into free room. */
static uint64_t internal_units(const struct space *space)
{
    return (uint64_t)space->config.reserve_units * 3 / 8 + space->extra_units;
}

/* What a split takes may stay taken until something is deleted, so it leaves room for that. */
static uint64_t release_units(const struct space *space)
{
    return (uint64_t)space->config.reserve_units * 3 / 4 + space->extra_units;
}

static bool is_short(const struct space *space)
{
    return held_units(space) < wanted_units(space);
}

/* A byte that is released to a full host may never come back. */
static bool host_is_full(const struct space *space)
{
    return space->host_free_bytes < space->config.unit_bytes;
}

static uint64_t room_under_cap(const struct space *space, enum space_class class)
{
    uint64_t cap = space->config.cap_bytes;
    if (!cap || (space->overdrawn && class == SPACE_INTERNAL))
        return UINT64_MAX;
    return less_or_zero(cap - cap / CAP_SLACK_SHARE, space->used_bytes);
}

static uint64_t free_bytes(const struct space *space)
{
    uint64_t unit = space->config.unit_bytes;
    uint64_t room = min_u64(room_under_cap(space, SPACE_WRITE), space->host_free_bytes);
    return less_or_zero(room + held_units(space) * unit, wanted_units(space) * unit);
}

static enum space_class first_admitted(const struct space *space)
{
    if (held_units(space) < internal_units(space))
        return SPACE_INTERNAL;
    if (held_units(space) < release_units(space))
        return SPACE_RELEASE;
    if (is_short(space) || space->overdrawn)
        return SPACE_SPLIT;
    return free_bytes(space) < space->config.unit_bytes ? SPACE_WRITE : SPACE_CREATE;
}

static void credit(struct space *space, uint64_t bytes)
{
    space->used_bytes = less_or_zero(space->used_bytes, bytes);
    if (room_under_cap(space, SPACE_WRITE))
        space->overdrawn = false;
}

static int look_at_host(struct space *space)
{
    struct io_host_space host;
    int err = io_host_space(space->io, &host);
    if (!err) /* a host that gives no size has no known limit */
        space->host_free_bytes = host.total_bytes ? host.available_bytes : INT64_MAX;
    return err;
}

struct census {
    struct io *io;
    uint64_t files, bytes;
    struct buf *reserve; /* gathers the numbers of reserve files, unless NULL */
};

static int count_file(void *context, const char *name)
{
    struct census *census = context;
    struct io_stat stat;
    int err = io_stat(census->io, name, &stat);
    if (err)
        return err == -ENOENT ? 0 : err;
    census->files++;
    census->bytes += stat.allocated_bytes;
    if (!census->reserve || !space_owns_name(name))
        return 0;
    buf_put_le64(census->reserve, strtoull(name + strlen(RESERVE_PREFIX), NULL, 16));
    return census->reserve->failed ? -ENOMEM : 0;
}

static int recount(struct space *space, struct buf *reserve_out)
{
    struct census census = {.io = space->io, .reserve = reserve_out};
    int err = io_list(space->io, count_file, &census);
    if (!err)
        space->used_bytes = census.bytes;
    space->changes_until_recount = RECOUNT_MIN_CHANGES + 4 * census.files;
    return err;
}

static void unlock(struct space *space)
{
    space->first_admitted = (int)first_admitted(space);
    pthread_mutex_unlock(&space->lock);
}

/* ---- The reserve. All of this needs the lock. ---- */

static int discard(struct space *space, const char *name)
{
    struct io_stat stat;
    int err = io_stat(space->io, name, &stat);
    if (!err)
        err = io_unlink(space->io, name);
    if (!err)
        credit(space, stat.allocated_bytes);
    return err;
}

static bool is_whole(const struct space *space, struct io_stat stat)
{
    return stat.size_bytes == space->config.unit_bytes && stat.allocated_bytes >= stat.size_bytes;
}

/* Cuts or fills the file to one allocated unit. `stat` follows it. */
static int make_whole(struct space *space, struct io_file *file, struct io_stat *stat)
{
    uint64_t unit = space->config.unit_bytes;
    uint64_t charged = stat->allocated_bytes;
    int err = stat->size_bytes > unit ? io_truncate(file, unit) : 0;
    if (!err)
        err = io_file_stat(file, stat);
    if (!err && less_or_zero(unit, charged) > room_under_cap(space, SPACE_INTERNAL))
        err = -ENOSPC;
    if (!err) {
        err = io_allocate(file, 0, unit);
        if (err == -ENOSPC && is_whole(space, *stat))
            err = 0; /* some hosts want room even for a range that they already hold */
    }
    int stat_err = io_file_stat(file, stat);
    space->used_bytes += stat->allocated_bytes;
    credit(space, charged);
    return err ? err : stat_err;
}

/* Adds the file of this number to the reserve, or else removes it. */
static int enlist(struct space *space, uint64_t number, enum io_mode mode)
{
    struct reserve_name name = reserve_name(number);
    struct io_file *file = NULL;
    struct io_stat stat;
    int err = buf_has_room(&space->reserve, sizeof number) ? 0 : -ENOMEM;
    space->reserve.failed = false;
    if (!err)
        err = io_open(space->io, name.text, mode, &file);
    if (!err)
        err = io_file_stat(file, &stat);
    if (!err)
        err = make_whole(space, file, &stat);
    io_close(file);
    if (err)
        (void)discard(space, name.text);
    else
        buf_put_le64(&space->reserve, number);
    return err;
}

static struct reserve_name last_reserve_name(const struct space *space)
{
    return reserve_name(load_le64(space->reserve.data + space->reserve.len - sizeof(uint64_t)));
}

/* Fills the reserve as far as there is room. */
static int refill(struct space *space)
{
    uint64_t unit = space->config.unit_bytes;
    int err = look_at_host(space);
    while (!err && is_short(space) && !space->config.read_only &&
           min_u64(room_under_cap(space, SPACE_INTERNAL), space->host_free_bytes) >= unit) {
        err = enlist(space, space->next_number++, IO_CREATE);
        space->host_free_bytes = err == -ENOSPC ? 0 : space->host_free_bytes - unit;
    }
    return err == -ENOSPC ? 0 : err;
}

static int shed(struct space *space)
{
    int err = look_at_host(space);
    while (!err && !host_is_full(space) && held_units(space) > wanted_units(space)) {
        err = discard(space, last_reserve_name(space).text);
        if (!err)
            space->reserve.len -= sizeof(uint64_t);
    }
    return err;
}

static uint64_t units_to_leave(const struct space *space, enum space_class class)
{
    if (class == SPACE_INTERNAL)
        return 0;
    if (class == SPACE_RELEASE)
        return internal_units(space);
    return class == SPACE_SPLIT ? release_units(space) : wanted_units(space);
}

/* Frees a name that is held only by the empty file of a creation that could not be undone. */
static int clear_name(struct space *space, const char *name)
{
    struct io_stat stat;
    int err = io_stat(space->io, name, &stat);
    if (err)
        return err == -ENOENT ? 0 : err;
    return stat.size_bytes ? -EEXIST : io_unlink(space->io, name);
}

static int take_from_reserve(struct space *space, const char *name, enum space_class class,
                             struct io_file **file_out)
{
    if (held_units(space) <= units_to_leave(space, class))
        return -ENOSPC;
    int err = clear_name(space, name);
    if (err)
        return err;
    struct reserve_name from = last_reserve_name(space);
    err = io_rename(space->io, from.text, name);
    if (err)
        return err;
    err = io_open(space->io, name, IO_WRITE, file_out);
    if (!err || io_rename(space->io, name, from.text))
        space->reserve.len -= sizeof(uint64_t);
    return err;
}

static int return_to_reserve(struct space *space, const char *name)
{
    uint64_t number = space->next_number++;
    int err = io_rename(space->io, name, reserve_name(number).text);
    /* A crash must not leave the old name on a file that has since been cut or overwritten. */
    if (!err)
        err = io_sync_dir(space->io, IO_SYNC_FREED);
    if (!err)
        (void)enlist(space, number, IO_WRITE); /* the name is gone either way */
    return err;
}

/* ---- Opening ---- */

static int adopt_reserve(struct space *space, const struct buf *numbers)
{
    for (size_t at = 0; at < numbers->len; at += sizeof(uint64_t)) {
        uint64_t number = load_le64(numbers->data + at);
        space->next_number = max_u64(space->next_number, number + 1);
        struct io_stat stat;
        int err = io_stat(space->io, reserve_name(number).text, &stat);
        if (!err && is_whole(space, stat))
            buf_put_le64(&space->reserve, number);
        else if (!err && !space->config.read_only)
            err = enlist(space, number, IO_WRITE);
        if (err && err != -ENOSPC)
            return err;
    }
    return space->reserve.failed ? -ENOMEM : 0;
}

static void space_free(struct space *space)
{
    pthread_mutex_destroy(&space->lock);
    buf_free(&space->reserve);
    free(space);
}

int space_open(struct io *io, const struct space_config *config, struct space **space_out)
{
    struct space *space = calloc(1, sizeof *space);
    if (!space)
        return -ENOMEM;
    space->io = io;
    space->config = *config;
    pthread_mutex_init(&space->lock, NULL);

    struct buf numbers = {0};
    int err = recount(space, &numbers);
    space->overdrawn = config->cap_bytes && space->used_bytes > config->cap_bytes;
    if (!err)
        err = adopt_reserve(space, &numbers);
    if (!err)
        err = refill(space);
    buf_free(&numbers);
    if (err) {
        space_free(space);
        return err;
    }
    space->first_admitted = (int)first_admitted(space);
    *space_out = space;
    return 0;
}

void space_close(struct space *space)
{
    if (!space)
        return;
    (void)space_shed(space);
    space_free(space);
}

uint64_t space_unit_bytes(const struct space *space)
{
    return space->config.unit_bytes;
}

/* ---- Asking ---- */

int space_admit(struct space *space, enum space_class class)
{
    if (space->config.read_only)
        return -EROFS;
    if ((int)class >= space->first_admitted)
        return 0;
    pthread_mutex_lock(&space->lock);
    int err = refill(space);
    if (class >= first_admitted(space))
        err = 0;
    else if (!err)
        err = -ENOSPC;
    unlock(space);
    return err;
}

/* The base covers a part of a unit. Files are added by the next space_admit() and kept when the
 * figure falls, so that one that rises and falls with each memtable makes none. */
void space_expect(struct space *space, uint64_t bytes)
{
    unsigned units = (unsigned)min_u64(bytes / space->config.unit_bytes, UINT16_MAX);
    if (units == space->extra_units)
        return;
    pthread_mutex_lock(&space->lock);
    space->extra_units = units;
    unlock(space);
}

int space_shed(struct space *space)
{
    if (space->config.read_only)
        return 0;
    pthread_mutex_lock(&space->lock);
    int err = shed(space);
    unlock(space);
    return err;
}

int space_usage(struct space *space, struct space_usage *usage_out)
{
    pthread_mutex_lock(&space->lock);
    int err = look_at_host(space);
    *usage_out = (struct space_usage){
        .used_bytes = space->used_bytes,
        .reserve_bytes = held_units(space) * space->config.unit_bytes,
        .free_bytes = free_bytes(space),
        .reserve_is_short = is_short(space),
        .host_is_full = host_is_full(space),
    };
    unlock(space);
    return err;
}

/* ---- Changing files ---- */

/* Charges `bytes` for a change that end_change() will end. */
static int begin_growth(struct space *space, uint64_t bytes, enum space_class class)
{
    pthread_mutex_lock(&space->lock);
    int err = is_short(space) ? refill(space) : 0;
    bool admitted = max_u64(class, SPACE_WRITE) >= first_admitted(space);
    if (!err && (!admitted || bytes > room_under_cap(space, class)))
        err = -ENOSPC;
    if (!err) {
        space->used_bytes += bytes;
        space->changes_in_flight++;
    }
    unlock(space);
    return err;
}

/* Begins a change that releases room. Returns true if the host is full and the reserve, with
 * `surplus_units` on top, could use the file. */
static bool begin_release(struct space *space, uint64_t surplus_units)
{
    pthread_mutex_lock(&space->lock);
    (void)refill(space);
    bool starved = host_is_full(space) && held_units(space) < wanted_units(space) + surplus_units;
    space->changes_in_flight++;
    unlock(space);
    return starved;
}

/* The change itself is done, so what fails here is left for the next one to try again. */
static void end_change(struct space *space, uint64_t released_bytes)
{
    pthread_mutex_lock(&space->lock);
    credit(space, released_bytes);
    space->changes_in_flight--;
    if (space->changes_until_recount)
        space->changes_until_recount--;
    else if (!space->changes_in_flight)
        (void)recount(space, NULL);
    (void)refill(space);
    unlock(space);
}

static int create_on_host(struct space *space, const char *name, uint64_t bytes,
                          enum space_class class, struct io_file **file_out)
{
    int err = begin_growth(space, bytes, class);
    if (err)
        return err;
    struct io_file *file = NULL;
    err = io_open(space->io, name, IO_CREATE, &file);
    if (err == -EEXIST)
        err = clear_name(space, name) ?: io_open(space->io, name, IO_CREATE, &file);
    if (!err && bytes)
        err = io_allocate(file, 0, bytes);
    if (err && file) {
        io_close(file);
        (void)io_unlink(space->io, name);
    }
    if (!err)
        *file_out = file;
    end_change(space, err ? bytes : 0);
    return err;
}

int space_create(struct space *space, const char *name, uint64_t bytes, enum space_class class,
                 struct io_file **file_out)
{
    bytes = align_up(bytes, IO_BLOCK);
    int err = create_on_host(space, name, bytes, class, file_out);
    if (err != -ENOSPC || bytes > space->config.unit_bytes)
        return err;
    pthread_mutex_lock(&space->lock);
    err = take_from_reserve(space, name, class, file_out);
    unlock(space);
    return err;
}

int space_grow(struct space *space, struct io_file *file, uint64_t size_bytes,
               enum space_class class)
{
    struct io_stat stat;
    int err = io_file_stat(file, &stat);
    if (err || stat.size_bytes >= size_bytes)
        return err;
    uint64_t from = align_down(stat.size_bytes, IO_BLOCK);
    uint64_t bytes = align_up(size_bytes, IO_BLOCK) - from;
    err = begin_growth(space, bytes, class);
    if (err)
        return err;
    err = io_allocate(file, from, bytes);
    end_change(space, err ? bytes : 0);
    return err;
}

/* What the file has lost since `before`. Another thread may be growing it. */
static uint64_t bytes_released(struct io_file *file, struct io_stat before)
{
    struct io_stat after;
    if (io_file_stat(file, &after))
        return 0;
    return less_or_zero(before.allocated_bytes, after.allocated_bytes);
}

int space_trim(struct space *space, struct io_file *file, uint64_t size_bytes)
{
    bool starved = begin_release(space, space->config.reserve_units / 2);
    uint64_t released = 0;
    struct io_stat stat;
    int err = io_file_stat(file, &stat);
    size_bytes = align_up(size_bytes, IO_BLOCK);
    if (!err && starved && stat.size_bytes >= space->config.unit_bytes)
        size_bytes = max_u64(size_bytes, space->config.unit_bytes);
    if (!err && size_bytes < stat.size_bytes) {
        err = io_truncate(file, size_bytes);
        released = bytes_released(file, stat);
    }
    end_change(space, released);
    return err;
}

int space_punch(struct space *space, struct io_file *file, uint64_t offset, uint64_t len)
{
    bool starved = begin_release(space, 0);
    uint64_t released = 0;
    struct io_stat stat;
    int err = io_file_stat(file, &stat);
    if (!err && starved && is_whole(space, stat))
        err = -EBUSY;
    if (!err) {
        err = io_punch(file, offset, len);
        released = bytes_released(file, stat);
    }
    end_change(space, released);
    return err;
}

int space_remove(struct space *space, const char *name)
{
    bool starved = begin_release(space, space->config.reserve_units / 2);
    struct io_stat stat = {0};
    int err = io_stat(space->io, name, &stat);
    if (!err && starved) {
        pthread_mutex_lock(&space->lock);
        err = return_to_reserve(space, name);
        unlock(space);
    } else if (!err) {
        err = io_unlink(space->io, name);
    }
    end_change(space, err || starved ? 0 : stat.allocated_bytes);
    return err;
}
