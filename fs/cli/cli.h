/* The subcommands of `shalefs`. Each prints its own failures and returns the exit code. */
#pragma once

#include "fs/fuse/daemon.h"
#include "fs/program.h"

#define PROGRAM "shalefs"

struct invocation {
    char **operands; /* as many as the subcommand takes, then NULL */
    bool foreground;
    struct mount_options options;
};

int cli_mount(const struct invocation *invocation);
int cli_remount(const struct invocation *invocation);
int cli_umount(const struct invocation *invocation);
int cli_gc(const struct invocation *invocation);
int cli_scrub(const struct invocation *invocation);
int cli_defrag(const struct invocation *invocation);

/* The exit code for `err`, having printed `why` if it is an error. */
static inline int cli_exit_code(int err, const struct why *why)
{
    if (err)
        program_say(PROGRAM, "%s", why->text);
    return err ? 1 : 0;
}
