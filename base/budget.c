/* Shares out bandwidth and time. Debts never fall below zero, so a class cannot save up for a burst
 * of its own, and every floor is above zero, so each debt is paid in the end. */
#include "base/budget.h"

/* Clients still count as present for this long, since their requests come in clumps. */
#define LINGER_NS (50 * MILLISECOND_NS)

#define HEADROOM 0.1 /* of the bandwidth, for the clients' next rise */

/* A transfer is slowed by whatever runs beside it, so a fast one says more than a slow one. */
#define WEIGHT_OF_FASTER 0.25
#define WEIGHT_OF_SLOWER 0.03

static const struct sched_share first_shares[JOB_CLASSES] = {
    [JOB_COMMIT] = {1, 1},        [JOB_FLUSH] = {0.5, 1},    [JOB_LEVEL0] = {0.125, 1},
    [JOB_DEEP] = {0.0625, 1},     [JOB_GC] = {0.0625, 0.25}, [JOB_CHORE] = {0.25, 1},
    [JOB_SCRUB] = {0.0625, 0.25},
};

static double lesser(double a, double b)
{
    return a < b ? a : b;
}

static double greater(double a, double b)
{
    return a > b ? a : b;
}

void budget_init(struct budget *budget, uint64_t limit, unsigned cores)
{
    *budget = (struct budget){.bandwidth = (double)limit / SECOND_NS,
                              .spare = (double)limit / SECOND_NS,
                              .is_limit = limit,
                              .cores = cores / 2.0,
                              .quiet_ns = LINGER_NS};
    for (size_t i = 0; i < JOB_CLASSES; i++)
        budget->accounts[i].share = first_shares[i];
}

/* ---- Learning the bandwidth ---- */

static void move_towards(struct budget *budget, double sample)
{
    double weight = sample > budget->bandwidth ? WEIGHT_OF_FASTER : WEIGHT_OF_SLOWER;

    budget->bandwidth += (sample - budget->bandwidth) * (budget->bandwidth > 0 ? weight : 1);
}

/* The traffic alone would not do: work that is held back would confirm any low guess. It only shows
 * what the device can do at least. */
static void learn(struct budget *budget, const struct tick *tick)
{
    uint64_t bytes = tick->client_bytes;

    for (size_t i = 0; i < JOB_CLASSES; i++)
        bytes += tick->class_bytes[i];
    double traffic = (double)bytes / (double)tick->elapsed_ns;

    if (tick->timed_ns)
        move_towards(budget, (double)tick->timed_bytes / (double)tick->timed_ns);
    if (budget->bandwidth > 0 && traffic > budget->bandwidth)
        move_towards(budget, traffic);
}

/* ---- Paying ---- */

static void forgive(struct budget *budget, enum resource resource)
{
    for (size_t i = 0; i < JOB_CLASSES; i++)
        budget->accounts[i].owed[resource] = 0;
}

void budget_forgive(struct budget *budget)
{
    forgive(budget, RESOURCE_BYTES);
    forgive(budget, RESOURCE_TIME);
}

/* Shares are fractions of `whole`. */
static void pay(struct budget *budget, enum resource resource, double whole, double spare)
{
    for (size_t i = 0; i < JOB_CLASSES; i++) {
        struct sched_share share = budget->accounts[i].share;
        double *owed = &budget->accounts[i].owed[resource];
        double offer = resource == RESOURCE_TIME ? lesser(spare, share.ceiling * whole) : spare;
        double paid = lesser(*owed, greater(offer, share.floor * whole));
        *owed -= paid;
        spare -= paid;
    }
}

void budget_tick(struct budget *budget, const struct tick *tick)
{
    double elapsed_ns = (double)tick->elapsed_ns;

    budget->quiet_ns = tick->saw_clients ? 0 : budget->quiet_ns + tick->elapsed_ns;
    if (!budget->is_limit)
        learn(budget, tick);
    for (size_t i = 0; i < JOB_CLASSES; i++) {
        budget->accounts[i].owed[RESOURCE_BYTES] += (double)tick->class_bytes[i];
        budget->accounts[i].owed[RESOURCE_TIME] += (double)tick->class_ns[i];
    }

    bool has_clients = budget->quiet_ns < LINGER_NS;
    double taken = (double)tick->client_bytes / elapsed_ns;
    budget->spare = greater(0, budget->bandwidth * (has_clients ? 1 - HEADROOM : 1) - taken);

    if (budget->is_limit || (has_clients && budget->bandwidth > 0))
        pay(budget, RESOURCE_BYTES, budget->bandwidth * elapsed_ns, budget->spare * elapsed_ns);
    else
        forgive(budget, RESOURCE_BYTES);
    if (has_clients)
        pay(budget, RESOURCE_TIME, elapsed_ns, budget->cores * elapsed_ns);
    else
        forgive(budget, RESOURCE_TIME);
}

bool budget_holds(const struct budget *budget, enum job_class class)
{
    const double *owed = budget->accounts[class].owed;

    return class != JOB_COMMIT && (owed[RESOURCE_TIME] > BUDGET_TICK_NS ||
                                   owed[RESOURCE_BYTES] > budget->bandwidth * BUDGET_TICK_NS);
}
