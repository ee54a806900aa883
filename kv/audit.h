/* Checking the space accounts of an open store that nothing else is using, with GC off: every byte
 * that the log holds must be either live, and then only once, or held for a snapshot, or recorded
 * as dead. */
#pragma once

#include "kv/check.h"

struct kv_audit;

/* Keeps to the checker's memory by taking the log's addresses in as many passes as it needs. */
int kv_audit_new(struct kv *kv, const struct kv_checker *checker, struct kv_audit **audit_out);
void kv_audit_free(struct kv_audit *audit); /* takes NULL */

/* Sends to `hear`, which must not call the store, each live range that is also recorded as dead, is
 * claimed twice, or has no place in the log. Those are then the caller's to report and to mend. */
void kv_audit_on_dispute(struct kv_audit *audit,
                         void (*hear)(void *context, struct vlog_range range), void *context);

/* Call this for every range of blob bytes that a key of the present points at. */
int kv_audit_add(struct kv_audit *audit, struct vlog_range range);

/* Ends a pass: adds the tree's own values, compares with the dead ranges, and reports and mends the
 * differences. Returns 1 if all ranges must be added again for another pass, 0 if done. */
int kv_audit_end_pass(struct kv_audit *audit);
