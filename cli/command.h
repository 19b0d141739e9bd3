/* A command of `larder` is one `struct command` and one row of the table in main.c.
 *
 * The declaration drives option parsing, --help, the reference and shell completion. Options may
 * stand before or after operands, as `--name value` or `--name=value`. The command runs on the
 * main thread, and returns the exit status.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/error.h"
#include "common/string-list.h"

enum exit_status {
    EXIT_OK = 0,
    EXIT_FAILED = 1,
    EXIT_USAGE = 2,
};

struct setting_type;

struct command_option {
    const char *name;  /* without the dashes */
    const char *value; /* how the help names its value, or NULL if it takes none */
    const char *help;
    char letter; /* its short form, or 0 */
};

/* One option as it was given. */
struct given_option {
    const struct command_option *option;
    const char *value;        /* "" if it takes none */
    uint32_t operands_before; /* for options that apply to the operands after them */
};

struct invocation {
    const struct command *command;
    const struct given_option *options; /* in order, with repeats */
    uint32_t option_count;
    char *const *operands; /* ends with NULL */
    uint32_t operand_count;
    char *const *rest; /* what follows `--` if the command `takes_rest`; ends with NULL */
    uint32_t rest_count;
};

#define ANY_NUMBER UINT32_MAX
/* A known word that is more edits away than this is not suggested for a mistyped one. */
#define FARTHEST_TYPO 2

typedef void term_visitor(void *context, const char *term, const char *meaning);

struct command {
    const char *name;
    const char *usage;       /* what follows the name; a line for each form */
    const char *summary;     /* a few words in lower case, for the list of commands */
    const char *description; /* paragraphs parted by "\n"; the help wraps them, but for lines that
                                begin with a space */
    const char *example;     /* whole command lines, parted by "\n" */
    const struct command_option *options; /* ends with a row of zeros; may be NULL */
    uint32_t min_operands;
    uint32_t max_operands;
    bool uses_server;      /* adds --run-dir */
    bool keys_are_options; /* an operand `name=value` stands for `--name=value` */
    bool takes_rest;       /* otherwise what follows `--` is operands */
    int (*run)(const struct invocation *call);
    /* May be NULL. Lists the words that the operands are made of, for the help. */
    void (*list_terms)(term_visitor *visit, void *context);
};

extern const struct command_option run_dir_option;

/* Parses what follows the command's name, which is argv[0], and runs the command. */
int command_run(const struct command *command, int argc, char *const *argv);

/* The option's last value, or NULL. */
const char *option_text(const struct invocation *call, const char *name);
bool option_given(const struct invocation *call, const char *name);
/* These leave the result alone if the option is absent. They return EXIT_OK, or EXIT_USAGE once
 * they have said why. */
int option_size(const struct invocation *call, const char *name, uint64_t *size_bytes);
int option_chunk_size(const struct invocation *call, uint64_t min_bytes, uint64_t max_bytes,
                      uint64_t *chunk_bytes);
int option_number(const struct invocation *call, const char *name, uint64_t min, uint64_t max,
                  uint64_t *number);
/* Reads it as a key of that type would be read. */
int option_value(const struct invocation *call, const char *name, const struct setting_type *type,
                 void *value);

/* Each prints one line on standard error, and returns the exit status to pass on. */
int fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
int fail_with(const struct error *error);
int fail_usage(const struct invocation *call, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
