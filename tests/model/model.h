/* What a filesystem should hold, kept in the plainest way. A model is either changed by operations
 * (op.h) or read from a real filesystem (scan.h); two models are compared whole, or by digest. */
#pragma once

#include "tests/model/contents.h"

/* Names with a number each: an entry's inode, or the digest of an attribute's value. */
struct item {
    char name[FS_NAME_MAX + 1];
    uint64_t value;
};

struct items {
    struct item *all;
    size_t count;
};

uint64_t items_get(const struct items *items, const char *name);       /* 0 if absent */
void items_set(struct items *items, const char *name, uint64_t value); /* 0 removes it */

struct node {
    struct fs_attr attr; /* but for allocated bytes and the size of a directory */
    uint64_t parent;     /* of a directory */
    uint64_t target_digest;
    struct items entries, xattrs;
    struct contents contents;

    uint64_t references;
    bool awaits_name; /* made unnamed, and never linked */
};

void node_free(struct node *node);

enum { MODEL_SNAPSHOTS_MAX = 4, MODEL_SNAPSHOT_NAME_MAX = 15 };

struct model_snapshot {
    char name[MODEL_SNAPSHOT_NAME_MAX + 1];
    uint64_t digest; /* of its files, or 0 if it is marked and cannot be read */
    bool is_marked;  /* as damaged */
};

struct model {
    struct node **nodes; /* the root first */
    size_t count;
    uint64_t highest_ino;
    struct model_snapshot snapshots[MODEL_SNAPSHOTS_MAX]; /* from the oldest */
    size_t snapshot_count;
    bool ignores_times; /* for a clock that moves by itself */
};

void model_free(struct model *model); /* takes NULL */

struct node *model_find(const struct model *model, uint64_t ino);
struct node *model_child(const struct model *model, uint64_t dir, const char *name);
struct node *model_add(struct model *model, uint64_t ino);

/* Frees the nodes that have neither links nor references. */
void model_sweep(struct model *model);

/* What an unmount or a crash does. */
void model_forget_all(struct model *model);

uint64_t model_data_bytes(const struct model *model);

/* Never 0. */
uint64_t bytes_digest(struct slice bytes);

/* Covers all that has a name, and so all that should outlive a crash. */
uint64_t model_digest(const struct model *model);
uint64_t model_files_digest(const struct model *model); /* leaves out the snapshots */

/* What model_digest() would be after a rollback to the snapshot in this place. */
uint64_t model_digest_at(const struct model *model, size_t place);

/* Each describes the first difference from what `model` holds for that inode, if there is one. */
bool model_has_attr(const struct model *model, const struct fs_attr *attr, struct why *why);
bool model_has_node(const struct model *model, const struct node *node, struct why *why);

/* A line for each inode, on stderr. */
void model_print(const struct model *model);

/* Fills `why` and gives false. */
#define FAILED(why, ...) (why_set(why, 0, __VA_ARGS__), false)
