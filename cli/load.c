#include "cli/load.h"

#include <string.h>
#include <unistd.h>

#include "common/config-file.h"

/* A file may have '=' in its name, and a key has no '/' in it. */
static bool names_file(const char *operand)
{
    size_t length = strcspn(operand, "=/");
    return operand[length] != '=' || access(operand, F_OK) == 0;
}

int load_settings(const struct invocation *call, struct settings *settings)
{
    struct error error;
    uint32_t files = 0;
    for (char *const *operand = call->operands; *operand; operand++) {
        if (!names_file(*operand))
            continue;
        if (files++ && access(*operand, F_OK) != 0)
            return fail_usage(call, "\"%s\" is neither KEY=VALUE nor a file", *operand);
        if (config_file_load(settings, *operand, &error))
            return fail_with(&error);
    }
    for (char *const *operand = call->operands; *operand; operand++)
        if (!names_file(*operand) && settings_assign(settings, *operand, &error))
            return fail_usage(call, "%s", error.text);

    const char *run_dir = option_text(call, "run-dir");
    if (run_dir && settings_set(settings, "run-dir", run_dir, &error))
        return fail_usage(call, "%s", error.text);
    return EXIT_OK;
}
