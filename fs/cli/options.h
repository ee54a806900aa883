/* The list that follows -o, as mount(8) and fstab write it. */
#pragma once

#include "fs/fuse/daemon.h"

/* Applies the options in order, over what `options` holds. A pure function of any bytes. Returns
 * -EINVAL for an option that is unknown or has a bad value. */
int options_parse(struct slice list, struct mount_options *options, struct why *why);
