/* shalefs: the command line. */
#include <errno.h>
#include <getopt.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/cli/cli.h"
#include "fs/cli/options.h"
#include "fs/nearest.h"

enum { ANSWERED = 1 };

static const char HELP[] =
    "Usage: shalefs mount [-f] [-o OPTIONS] STORE DIR\n"
    "       shalefs umount DIR\n"
    "       shalefs stop STORE\n"
    "       shalefs gc DIR\n"
    "       shalefs scrub DIR\n"
    "       shalefs defrag PATH...\n"
    "       shalefs snapshot create [--flush] DIR NAME\n"
    "       shalefs snapshot delete DIR NAME\n"
    "       shalefs snapshot list [--json] DIR\n"
    "       shalefs snapshot mount DIR NAME TARGET\n"
    "       shalefs snapshot diff [--json] DIR NAME [NAME]\n"
    "       shalefs snapshot rollback [-f] STORE NAME\n"
    "       shalefs stats [--json | --prometheus] DIR\n"
    "       shalefs top DIR\n"
    "       shalefs inspect STORE [super | tables | segments | segment ADDRESS]\n"
    "       shalefs inspect [--snapshot NAME] STORE inode NUMBER|PATH\n"
    "       shalefs inspect [--snapshot NAME] STORE ls [PATH] | cat PATH | copy PATH DEST\n"
    "       shalefs -h | --help | -V | --version\n"
    "\n"
    "  mount    serve STORE on DIR; -f stays in the foreground\n"
    "  umount   unmount, and wait until all is durable and the store is free\n"
    "  stop     the same for whatever serves STORE, even while its files are open\n"
    "  gc       give dead space back to the host now\n"
    "  scrub    verify all that is stored, and name each damaged file\n"
    "  defrag   rewrite scattered files in order; directories recursively\n"
    "  stats    show space, traffic, background work, latencies and errors\n"
    "  top      show the same for each second; q ends it\n"
    "  inspect  look into an unmounted store, and copy files out of it\n"
    "\n"
    "Snapshots:\n"
    "  create   keep all that was closed or fsynced; --flush adds open files' dirty pages\n"
    "  delete   give a snapshot's space back\n"
    "  list     show each one's time, and the space that only it holds\n"
    "  mount    serve one on TARGET, read-only, until 'shalefs umount TARGET'\n"
    "  diff     list the paths that differ, from the first to the second or to the present\n"
    "  rollback drop the present of an unmounted store; -f deletes newer snapshots too\n"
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
    "  blkdev            make syncfs and plain umount wait for durability; root only\n"
    "\n"
    "Exit code: 0 done, 1 failed, 2 bad usage.\n"
    "\n"
    "Examples:\n"
    "  mkfs.shalefs ~/store && mkdir ~/mnt\n"
    "  shalefs mount -o compress=zstd,memory=1G ~/store ~/mnt\n"
    "  shalefs snapshot create ~/mnt monday\n"
    "  shalefs snapshot diff ~/mnt monday\n"
    "  shalefs umount ~/mnt\n"
    "  shalefs inspect --snapshot monday ~/store copy /notes ~/old-notes\n";

/* The options that have no letter. Each is a bit, above all that getopt uses for letters. */
enum { JSON = 1 << 8, PROMETHEUS = 1 << 9, FLUSH = 1 << 10, SNAPSHOT = 1 << 11 };

static const struct option WORDS[] = {
    {"help", no_argument, NULL, 'h'},    {"version", no_argument, NULL, 'V'},
    {"json", no_argument, NULL, JSON},   {"prometheus", no_argument, NULL, PROMETHEUS},
    {"flush", no_argument, NULL, FLUSH}, {"snapshot", required_argument, NULL, SNAPSHOT},
};

static const struct subcommand {
    const char *name, *verb; /* `verb` is a second word, or NULL */
    const char *letters;
    int words;
    const char *operands;
    int least, most;
    int (*run)(const struct invocation *invocation);
} SUBCOMMANDS[] = {
    {"mount", NULL, ":hVfo:", 0, "STORE and DIR", 2, 2, cli_mount},
    {"umount", NULL, ":hV", 0, "one DIR", 1, 1, cli_umount},
    {"stop", NULL, ":hV", 0, "one STORE", 1, 1, cli_stop},
    {"gc", NULL, ":hV", 0, "one DIR", 1, 1, cli_gc},
    {"scrub", NULL, ":hV", 0, "one DIR", 1, 1, cli_scrub},
    {"defrag", NULL, ":hV", 0, "a PATH", 1, INT_MAX, cli_defrag},
    {"snapshot", "create", ":hV", FLUSH, "DIR and NAME", 2, 2, cli_snapshot_create},
    {"snapshot", "delete", ":hV", 0, "DIR and NAME", 2, 2, cli_snapshot_delete},
    {"snapshot", "list", ":hV", JSON, "one DIR", 1, 1, cli_snapshot_list},
    {"snapshot", "mount", ":hV", 0, "DIR, NAME and TARGET", 3, 3, cli_snapshot_mount},
    {"snapshot", "diff", ":hV", JSON, "DIR and one NAME or two", 2, 3, cli_snapshot_diff},
    {"snapshot", "rollback", ":hVf", 0, "STORE and NAME", 2, 2, cli_snapshot_rollback},
    {"stats", NULL, ":hV", JSON | PROMETHEUS, "one DIR", 1, 1, cli_stats},
    {"top", NULL, ":hV", 0, "one DIR", 1, 1, cli_top},
    {"inspect", NULL, ":hV", SNAPSHOT, "a STORE", 1, INT_MAX, cli_inspect},
};

static int set_format(struct invocation *invocation, enum format format, struct why *why)
{
    if (invocation->format != FORMAT_TEXT && invocation->format != format)
        return why_set(why, -EINVAL, "--json and --prometheus exclude each other; choose one");
    invocation->format = format;
    return 0;
}

/* Both return 0, ANSWERED if there is nothing more to do, or an error. */
static int apply_option(int option, char **argv, const struct option *words,
                        struct invocation *invocation, struct why *why)
{
    switch (option) {
    case 'f': /* no subcommand knows both */
        invocation->foreground = invocation->force = true;
        return 0;
    case 'o':
        return options_parse(slice_of_text(optarg), &invocation->options, why);
    case JSON:
        return set_format(invocation, FORMAT_JSON, why);
    case PROMETHEUS:
        return set_format(invocation, FORMAT_PROMETHEUS, why);
    case FLUSH:
        invocation->flush = true;
        return 0;
    case SNAPSHOT:
        invocation->snapshot = optarg;
        return 0;
    case 'h':
        fputs(HELP, stdout);
        return ANSWERED;
    case 'V':
        program_print_version(PROGRAM);
        return ANSWERED;
    default:
        return program_bad_option(PROGRAM, option, argv, words, why);
    }
}

static int parse_options(int argc, char **argv, const struct subcommand *subcommand,
                         struct invocation *invocation, struct why *why)
{
    const char *letters = subcommand ? subcommand->letters : ":hV";
    struct option words[COUNT_OF(WORDS) + 1] = {0};
    int result = 0;

    for (size_t i = 0, count = 0; i < COUNT_OF(WORDS); i++)
        if (WORDS[i].val < JSON || (subcommand && (subcommand->words & WORDS[i].val)))
            words[count++] = WORDS[i];
    for (int option; !result && (option = getopt_long(argc, argv, letters, words, NULL)) != -1;)
        result = apply_option(option, argv, words, invocation, why);
    invocation->operands = argv + optind;
    return result;
}

/* `words` ends in NULL. */
static const struct subcommand *find_subcommand(char *const *words)
{
    for (size_t i = 0; words[0] && i < COUNT_OF(SUBCOMMANDS); i++) {
        const struct subcommand *subcommand = &SUBCOMMANDS[i];
        if (strcmp(words[0], subcommand->name) == 0 &&
            (!subcommand->verb || (words[1] && strcmp(words[1], subcommand->verb) == 0)))
            return subcommand;
    }
    return NULL;
}

static int refuse_command(const char *word, bool follows_snapshot, struct why *why)
{
    struct nearest nearest = {.typed = slice_of_text(word)};
    const char *before = "";

    for (size_t i = 0; !follows_snapshot && i < COUNT_OF(SUBCOMMANDS); i++)
        nearest_offer(&nearest, SUBCOMMANDS[i].name);
    for (size_t i = 0; i < COUNT_OF(SUBCOMMANDS); i++)
        if (SUBCOMMANDS[i].verb && nearest_offer(&nearest, SUBCOMMANDS[i].verb))
            before = "snapshot ";
    why_set(why, -EINVAL, "unknown command '%s%s'", follows_snapshot ? "snapshot " : "", word);
    return nearest_advise(&nearest, before, "", PROGRAM, why);
}

/* For `mount -t fuse.shalefs`, mount.fuse3 runs `shalefs STORE DIR -o OPTIONS`. */
static bool is_from_mount_helper(int argc, char **argv)
{
    return argc == 5 && strcmp(argv[3], "-o") == 0;
}

static int parse(int argc, char **argv, const struct subcommand **subcommand_out,
                 struct invocation *invocation, struct why *why)
{
    const struct subcommand *subcommand = find_subcommand(argv + 1);
    bool lacks_verb = !subcommand && argc > 1 && strcmp(argv[1], "snapshot") == 0;
    const char *unknown = argv[1 + lacks_verb];

    if (subcommand) {
        int words = subcommand->verb ? 2 : 1;
        argc -= words;
        argv += words;
    } else if (is_from_mount_helper(argc, argv)) {
        subcommand = find_subcommand((char *[]){"mount", NULL});
    } else if (unknown && unknown[0] != '-') {
        return refuse_command(unknown, lacks_verb, why);
    }

    int result = parse_options(argc, argv, subcommand, invocation, why);
    if (result)
        return result;
    if (!subcommand)
        return why_set(why, -EINVAL, "name a %scommand; see 'shalefs --help'",
                       lacks_verb ? "snapshot " : "");
    if (argc - optind < subcommand->least || argc - optind > subcommand->most)
        return why_set(why, -EINVAL, "%s needs %s; see 'shalefs --help'",
                       subcommand->verb ?: subcommand->name, subcommand->operands);
    *subcommand_out = subcommand;
    return 0;
}

/* A list that was cut short must not pass for a whole one. */
static int check_output(int exit_code)
{
    if (fflush(stdout) == 0 && !ferror(stdout))
        return exit_code;
    program_say(PROGRAM, "cannot write the output: %s; send it elsewhere", strerror(errno));
    return EXIT_FAILURE;
}

int main(int argc, char **argv)
{
    const struct subcommand *subcommand = NULL;
    struct invocation invocation = {0};
    struct why why;

    if (strcmp(program_invocation_short_name, HELPER) == 0)
        return cli_helper(argc, argv);
    int parsed = parse(argc, argv, &subcommand, &invocation, &why);
    if (subcommand)
        return check_output(subcommand->run(&invocation));
    if (parsed == ANSWERED)
        return EXIT_SUCCESS;
    program_say(PROGRAM, "%s", why.text);
    return EXIT_USAGE;
}
