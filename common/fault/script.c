/* A fault script has one "NAME ACTION" on each line. A # begins a comment. */

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/fault/fault.h"
#include "common/units.h"

#define MAX_SCRIPT_BYTES MIB

static int read_script(const char *path, char *text, struct error *error)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return error_set(error, errno, "cannot open fault script %s: %m; check its path", path);

    size_t size_bytes = fread(text, 1, MAX_SCRIPT_BYTES + 1, file);
    int err = ferror(file) ? error_set(error, errno, "cannot read fault script %s: %m", path) : 0;
    (void)fclose(file);
    if (!err && (size_bytes > MAX_SCRIPT_BYTES || memchr(text, '\0', size_bytes)))
        return error_set(error, EINVAL, "fault script %s is not UTF-8 text of up to 1 MiB", path);
    return err;
}

static int schedule_lines(struct fault_registry *registry, const char *path, char *text,
                          struct error *error)
{
    static const char byte_order_mark[] = "\xef\xbb\xbf";
    struct error cause;

    if (!strncmp(text, byte_order_mark, strlen(byte_order_mark)))
        text += strlen(byte_order_mark);
    for (uint32_t number = 1; text; number++) {
        char *line = strsep(&text, "\n");
        size_t length = strcspn(line, "#");
        while (length && isspace((unsigned char)line[length - 1]))
            length--;
        line[length] = '\0';

        int err = length ? fault_schedule(registry, line, &cause) : 0;
        if (err)
            return error_set(error, -err, "%s:%u: %s", path, number, cause.text);
    }
    return 0;
}

int fault_schedule_script(struct fault_registry *registry, const char *path, struct error *error)
{
    char *text = calloc(1, MAX_SCRIPT_BYTES + 1);
    if (!text)
        return error_set(error, ENOMEM, "there is no memory left to read %s", path);
    int err = read_script(path, text, error);
    if (!err)
        err = schedule_lines(registry, path, text, error);
    free(text);
    return err;
}
