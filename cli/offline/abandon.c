/* `larder abandon`. */
#include "service/abandon.h"
#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/load.h"
#include "cli/output.h"

static void print_report(const json_t *report, bool accepted)
{
    bool exact = json_flag_at(report, "exact");
    say(accepted ? "Abandoned array %s." : "Abandoning array %s would cost:",
        json_text_at(report, "array"));

    size_t index;
    json_t *volume;
    json_array_foreach (json_object_get(report, "volumes"), index, volume)
        say("  volume %s: %s%s of dirty data is lost; %s holds the older data",
            volume_label(json_text_at(volume, "name")), exact ? "" : "about ",
            json_size_at(volume, "dirty_bytes").text, json_text_at(volume, "backend"));
    if (!exact)
        say("The server did not stop cleanly, so more may have been dirty.");
    if (accepted)
        say("Serve as before, or format new SSDs. Check the file systems before using them.");
}

static int abandon(const struct invocation *call, const struct settings *settings)
{
    bool accepted = option_given(call, "accept") || option_given(call, "force");
    struct error error;
    json_t *report;
    if (abandon_array(settings, accepted, &report, &error))
        return fail_with(&error);

    accepted |= json_flag_at(report, "abandoned");
    if (option_given(call, "json"))
        say_json(report);
    else
        print_report(report, accepted);
    json_decref(report);
    return accepted ? EXIT_OK : fail("nothing was changed; pass --accept to give up the array");
}

static int run_abandon(const struct invocation *call)
{
    struct settings settings;
    settings_init(&settings);
    int status = load_settings(call, &settings);
    if (status == EXIT_OK)
        status = abandon(call, &settings);
    settings_free(&settings);
    return status;
}

const struct command abandon_command = {
    .name = "abandon",
    .usage = "[FILE] [KEY=VALUE...] [--accept]",
    .summary = "give up an array whose SSDs are all gone for good",
    .description =
        "Takes the arguments of larder serve, and says how much dirty data is lost with the SSDs. "
        "With --accept, the same arguments serve the bare backends from then on, and whatever the "
        "SSDs hold is void if they come back.\n"
        "It refuses while a server runs or one of the SSDs can still be read. Then serve what is "
        "left, and see larder lost.",
    .example = "larder abandon /etc/larder/vms.conf --accept",
    .options = (const struct command_option[]){{"accept", NULL, "accept the loss", 0},
                                               {"force", NULL, "the same as --accept", 'f'},
                                               {"json", NULL, "print JSON", 0},
                                               {"run-dir", "DIR", "the same as run-dir=DIR", 0},
                                               {0}},
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .run = run_abandon,
};
