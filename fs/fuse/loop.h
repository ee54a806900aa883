/* A block device for a fuseblk mount to name. Nothing is ever stored on it. */
#pragma once

#include "base/msg.h"

struct loop {
    int fd; /* the device goes away once this is closed and no mount uses it */
    char path[32];
};

int loop_attach(struct loop *loop_out, struct why *why);
