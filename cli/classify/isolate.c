#include "cli/classify/isolate.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

/* In memory that parent and child share. The result itself goes through a file. */
struct outcome {
    bool finished;
    int err;
    struct error error;
};

struct errand {
    const char *device_path;
    isolated_work *work;
    const void *context;
    FILE *result_file;
    struct outcome *outcome;
};

static int run_work(const struct errand *errand, struct error *error)
{
    struct device *device;
    int err = device_open(errand->device_path, DEVICE_READ_ONLY, &device, error);
    if (err)
        return err;

    json_t *result = json_object();
    err = errand->work(device, errand->context, result, error);
    device_close(device);
    if (!err &&
        (json_dumpf(result, errand->result_file, JSON_COMPACT) || fflush(errand->result_file)))
        err = error_set(error, ENOMEM, "out of memory");
    json_decref(result);
    return err;
}

static int run_child(const struct errand *errand, struct error *error)
{
    struct outcome *outcome = errand->outcome;
    pid_t child = fork();
    if (child < 0)
        return error_set(error, errno, "cannot start a process: %s", strerror(errno));
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        outcome->err = run_work(errand, &outcome->error);
        outcome->finished = true;
        _exit(0);
    }

    int status = 0;
    while (waitpid(child, &status, 0) < 0 && errno == EINTR)
        continue;
    if (!outcome->finished)
        return error_set(error, EUCLEAN,
                         "the process that read %s died (%s), so the volume's partition table or "
                         "file system may be damaged; check it with fsck",
                         errand->device_path,
                         WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it gave up");
    if (outcome->err)
        return error_set(error, -outcome->err, "%.*s", (int)sizeof(outcome->error.text) - 1,
                         outcome->error.text);
    return 0;
}

static FILE *open_memory_file(void)
{
    int fd = memfd_create("result", MFD_CLOEXEC);
    FILE *file = fd < 0 ? NULL : fdopen(fd, "w+");
    if (fd >= 0 && !file)
        close(fd);
    return file;
}

int isolate(const char *device_path, isolated_work *work, const void *context, json_t **result,
            struct error *error)
{
    struct outcome *outcome =
        mmap(NULL, sizeof(*outcome), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (outcome == MAP_FAILED)
        return error_set(error, ENOMEM, "out of memory");

    struct errand errand = {device_path, work, context, open_memory_file(), outcome};
    int err = errand.result_file
                  ? run_child(&errand, error)
                  : error_set(error, errno, "no file in memory: %s", strerror(errno));
    if (!err) {
        rewind(errand.result_file);
        *result = json_loadf(errand.result_file, 0, NULL);
        if (!*result)
            err = error_set(error, ENOMEM, "out of memory");
    }
    if (errand.result_file)
        (void)fclose(errand.result_file);
    munmap(outcome, sizeof(*outcome));
    return err;
}
