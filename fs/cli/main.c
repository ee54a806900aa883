/* shalefs: the command line. */
#include <errno.h>
#include <getopt.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/cli/cli.h"
#include "fs/cli/options.h"

enum { EXIT_USAGE = 2, ANSWERED = 1 };

static const char HELP[] =
    "Usage: shalefs mount [-f] [-o OPTIONS] STORE DIR\n"
    "       shalefs umount DIR\n"
    "       shalefs gc DIR\n"
    "       shalefs scrub DIR\n"
    "       shalefs defrag PATH...\n"
    "       shalefs --help | --version\n"
    "\n"
    "  mount    serve STORE on DIR; -f stays in the foreground\n"
    "  umount   unmount, and wait until all is durable and the store is free\n"
    "  gc       give dead space back to the host now\n"
    "  scrub    verify all that is stored, and name each damaged file\n"
    "  defrag   rewrite scattered files in order; directories recursively\n"
    "\n"
    "Mount options, the default first:\n"
    "  rw|ro  nosuid|suid  nodev|dev  exec|noexec  noatime|relatime  async|sync  dirsync\n"
    "  allow_other       let other users in; always so when root mounts\n"
    "  memory=SIZE       for caches and buffers; 256M by default\n"
    "  io_limit=RATE     the device's bytes a second, for background work; learned by default\n"
    "  cache=writeback|writethrough\n"
    "                    whether the kernel may gather writes before it passes them on\n"
    "  compress=none|lz4|zstd\n"
    "                    for what is written; all that is stored can be read with any\n"
    "  gc=on|off         whether dead space goes back to the host unasked\n"
    "  remount           change ro, suid, dev or exec on a mount; root only\n"
    "  blkdev            make syncfs and plain umount wait for durability; root only\n";

static const struct subcommand {
    const char *name, *letters, *operands;
    int least, most;
    int (*run)(const struct invocation *invocation);
} SUBCOMMANDS[] = {
    {"mount", ":hVfo:", "STORE and DIR", 2, 2, cli_mount},
    {"umount", ":hV", "one DIR", 1, 1, cli_umount},
    {"gc", ":hV", "one DIR", 1, 1, cli_gc},
    {"scrub", ":hV", "one DIR", 1, 1, cli_scrub},
    {"defrag", ":hV", "a PATH", 1, INT_MAX, cli_defrag},
};

/* Returns 0, ANSWERED if there is nothing more to do, or an error. */
static int parse_options(int argc, char **argv, const char *letters, struct invocation *invocation,
                         struct why *why)
{
    static const struct option words[] = {
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'V'},
        {0},
    };

    for (int option; (option = getopt_long(argc, argv, letters, words, NULL)) != -1;) {
        switch (option) {
        case 'f':
            invocation->foreground = true;
            break;
        case 'o':
            if (options_parse(slice_of_text(optarg), &invocation->options, why))
                return -EINVAL;
            break;
        case 'h':
            fputs(HELP, stdout);
            return ANSWERED;
        case 'V':
            program_print_version(PROGRAM);
            return ANSWERED;
        default:
            return program_bad_option(PROGRAM, option, argv, why);
        }
    }
    invocation->operands = argv + optind;
    return 0;
}

static const struct subcommand *find_subcommand(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(SUBCOMMANDS); i++)
        if (strcmp(name, SUBCOMMANDS[i].name) == 0)
            return &SUBCOMMANDS[i];
    return NULL;
}

/* For `mount -t fuse.shalefs`, mount.fuse3 runs `shalefs STORE DIR -o OPTIONS`. */
static bool is_from_mount_helper(int argc, char **argv)
{
    return argc == 5 && strcmp(argv[3], "-o") == 0;
}

static int parse(int argc, char **argv, const struct subcommand **subcommand_out,
                 struct invocation *invocation, struct why *why)
{
    const struct subcommand *subcommand = argc > 1 ? find_subcommand(argv[1]) : NULL;
    int result;

    if (subcommand) {
        argc--;
        argv++;
    } else if (is_from_mount_helper(argc, argv)) {
        subcommand = find_subcommand("mount");
    } else if (argc > 1 && argv[1][0] != '-') {
        return why_set(why, -EINVAL, "unknown command '%s'; see 'shalefs --help'", argv[1]);
    }

    result = parse_options(argc, argv, subcommand ? subcommand->letters : ":hV", invocation, why);
    if (result)
        return result;
    if (!subcommand)
        return why_set(why, -EINVAL, "name a command; see 'shalefs --help'");
    if (argc - optind < subcommand->least || argc - optind > subcommand->most)
        return why_set(why, -EINVAL, "%s needs %s; see 'shalefs --help'", subcommand->name,
                       subcommand->operands);
    *subcommand_out = subcommand;
    return 0;
}

int main(int argc, char **argv)
{
    const struct subcommand *subcommand = NULL;
    struct invocation invocation = {0};
    struct why why;

    int parsed = parse(argc, argv, &subcommand, &invocation, &why);
    if (subcommand)
        return subcommand->run(&invocation);
    if (parsed == ANSWERED)
        return EXIT_SUCCESS;
    program_say(PROGRAM, "%s", why.text);
    return EXIT_USAGE;
}
