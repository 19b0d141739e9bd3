/* `larder checkpoint`. The hold belongs to the connection, so it ends with this process. */
#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/admin/jobs.h"
#include "cli/commands.h"
#include "service/control.h"

static int run_command(char *const *words)
{
    pid_t parent = getpid();
    (void)signal(SIGCHLD, SIG_DFL);
    pid_t child = fork();
    if (child < 0)
        return fail("cannot run %s: %s", words[0], strerror(errno));
    if (child == 0) {
        /* A copy that went on without the hold would look good and be inconsistent. */
        if (prctl(PR_SET_PDEATHSIG, SIGTERM) != 0 || getppid() != parent)
            _exit(EXIT_FAILED);
        execvp(words[0], words);
        _exit(fail("cannot run %s: %s", words[0], strerror(errno)));
    }

    int wait_status = 0;
    if (waitpid(child, &wait_status, 0) < 0)
        return fail("cannot wait for %s: %s", words[0], strerror(errno));
    if (WIFSIGNALED(wait_status))
        return fail("%s died of signal %d; the hold is released", words[0], WTERMSIG(wait_status));
    return WEXITSTATUS(wait_status);
}

static int hold_while(const struct server *server, struct control *control, const char *volume,
                      char *const *words)
{
    struct error error;
    struct watch watch = {.label = "draining", .volume = volume, .measure = measure_dirty};
    json_t *hold = json_pack("{ss ss*}", "command", "hold", "volume", volume);
    if (server_call_on(server, control, hold, &watch, NULL, &error))
        return fail_with(&error);

    int status = run_command(words);
    if (server_call_on(server, control, json_pack("{ss}", "command", "release"), NULL, NULL,
                       &error))
        return fail("the hold did not last until %s ended, so do not trust what it made: %s",
                    words[0], error.text);
    return status;
}

static int run_checkpoint(const struct invocation *call)
{
    char *const *words = call->rest_count ? call->rest : call->operands;
    const char *volume = call->rest_count ? volume_argument(call) : option_text(call, "volume");
    if (!words[0])
        return fail_usage(call, "give the command to run after --");
    if (call->rest_count && call->operand_count > 1)
        return fail_usage(call, "unexpected argument \"%s\"", call->operands[1]);

    struct server server;
    struct control *control;
    struct error error;
    if (server_find(call, &server, &error) || control_connect(server.run_dir, &control, &error))
        return fail_with(&error);
    int status = hold_while(&server, control, volume, words);
    control_close(control);
    return status;
}

const struct command checkpoint_command = {
    .name = "checkpoint",
    .usage = "[VOLUME] -- COMMAND [ARGUMENT...]",
    .summary = "hold the backend still for a snapshot or a backup",
    .description = "Brings the backend of the volume, or of every volume, to a flush point, and "
                   "keeps it there while COMMAND runs. Clients go on writing to flash, and wait "
                   "only if that fills up.\n"
                   "The hold ends when COMMAND or this process does, however it ends. The exit "
                   "status is that of COMMAND, or 1 if the server went away meanwhile.",
    .example = "larder checkpoint db -- lvcreate --snapshot --size 10G --name db-snap vg/db",
    .options = (const struct command_option[]){{"volume", "NAME", "the same as VOLUME", 0}, {0}},
    .max_operands = ANY_NUMBER,
    .uses_server = true,
    .takes_rest = true,
    .run = run_checkpoint,
};
