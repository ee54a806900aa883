/* A daemon that was killed but cannot end. If one of its threads was having the kernel write a
 * file's pages, it waits for an answer from the others for ever. It also keeps the device open, so
 * the kernel never ends the connection, and every request on the mount hangs. */
#pragma once

#include <stdbool.h>

/* Whether that has befallen a daemon of the store at this path. Asks no daemon anything. */
bool stuck_on_store(const char *store);
