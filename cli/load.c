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
    const char *file = NULL;
    for (uint32_t i = 0; i < call->operand_count; i++) {
        if (!names_file(call->operands[i]))
            continue;
        if (file)
            return fail_usage(call, "\"%s\" is not KEY=VALUE, and %s is already the file",
                              call->operands[i], file);
        file = call->operands[i];
    }
    if (file && config_file_load(settings, file, &error))
        return fail_with(&error);

    for (uint32_t i = 0; i < call->operand_count; i++)
        if (call->operands[i] != file && settings_assign(settings, call->operands[i], &error))
            return fail_usage(call, "%s", error.text);

    const char *run_dir = option_text(call, "run-dir");
    if (run_dir && settings_set(settings, "run-dir", run_dir, &error))
        return fail_usage(call, "%s", error.text);
    return EXIT_OK;
}
