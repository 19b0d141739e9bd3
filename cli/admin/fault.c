/* `larder fault`. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "cli/commands.h"
#include "cli/fields.h"
#include "cli/output.h"
#include "cli/server.h"
#include "common/fault/action.h"
#include "common/fault/fault.h"

static int list_faults(const struct invocation *call)
{
    json_t *reply;
    int status = server_run(call, json_pack("{ss}", "command", "fault"), NULL, &reply);
    if (status != EXIT_OK)
        return status;

    size_t index;
    json_t *fault;
    struct table table = {.alignment = "lrl"};
    table_add(&table, "DEVICE\tFIRED\tACTION");
    json_array_foreach (json_object_get(reply, "faults"), index, fault)
        table_add(&table, "%s\t%" PRIu64 "\t%s", json_text_at(fault, "name"),
                  json_u64_at(fault, "fired"),
                  *json_text_at(fault, "action") ? json_text_at(fault, "action") : "-");
    table_print(&table);
    json_decref(reply);
    return EXIT_OK;
}

static int run_fault(const struct invocation *call)
{
    if (option_given(call, "list") && call->operand_count == 0)
        return list_faults(call);
    if (call->operand_count < 2)
        return fail_usage(call, "give a device's name and an action, or --list");

    char *action = NULL;
    size_t action_bytes;
    FILE *stream = open_memstream(&action, &action_bytes);
    if (!stream)
        return fail("out of memory");
    for (uint32_t i = 1; i < call->operand_count; i++)
        (void)fprintf(stream, "%s%s", i > 1 ? " " : "", call->operands[i]);
    (void)fclose(stream);

    struct action parsed;
    struct error error;
    if (action_parse(action, &parsed, &error)) {
        free(action);
        return fail_usage(call, "%s", error.text);
    }
    json_t *request =
        json_pack("{ss ss ss}", "command", "fault", "name", call->operands[0], "action", action);
    free(action);
    return server_run(call, request, NULL, NULL);
}

static void list_actions(term_visitor *visit, void *context)
{
    fault_list_actions(visit, context);
    visit(context, "at=N", "begin at the device's Nth request");
    visit(context, "range=OFFSET+SIZE", "affect only requests in this range");
    visit(context, "rate=PERCENT", "affect only this share of them");
    visit(context, "count=N", "end after affecting N of them");
    visit(context, "on=KIND", "affect only read, write or flush");
    visit(context, "seed=N", "repeat the random choices of an earlier run");
}

const struct command fault_command = {
    .name = "fault",
    .usage = "NAME ACTION [ARGUMENT...]\n--list",
    .summary = "make a device misbehave, for a drill or a test",
    .description =
        "Works only on a server that was started with fault=true. NAME is a device as "
        "larder status shows it, such as ssd1, member0, log or backend, or else all. "
        "Some faults destroy data, as the real ones do. The actions and their arguments are:",
    .example = "larder fault ssd1 fail\nlarder fault ssd1 clear\n"
               "larder fault backend read-error range=1M+64K",
    .options =
        (const struct command_option[]){{"list", NULL, "list the faults in force", 'l'}, {0}},
    .max_operands = ANY_NUMBER,
    .uses_server = true,
    .run = run_fault,
    .list_terms = list_actions,
};
