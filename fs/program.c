/* A failure is one line, so that a script or a log shows it whole. */
#include "fs/program.h"

#include <errno.h>
#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>

void program_print_version(const char *program)
{
    printf("%s %s\n", program, SHALEFS_VERSION);
}

void program_say(const char *program, const char *format, ...)
{
    char line[2 * sizeof(struct why)];
    va_list args;

    va_start(args, format);
    vsnprintf(line, sizeof line, format, args);
    va_end(args);
    for (char *at = line; *at; at++)
        if ((unsigned char)*at < ' ' || *at == '\x7f')
            *at = '?';
    fprintf(stderr, "%s: %s\n", program, line);
}

int program_bad_option(const char *program, int result, char *const *argv, struct why *why)
{
    const char letter[] = {'-', (char)optopt, '\0'};
    const char *word = argv[optind - 1];
    const char *option = !optopt || strncmp(word, "--", 2) == 0 ? word : letter;

    if (result == ':')
        return why_set(why, -EINVAL, "option '%s' needs a value; see '%s --help'", option, program);
    return why_set(why, -EINVAL, "unknown option '%s'; see '%s --help'", option, program);
}
