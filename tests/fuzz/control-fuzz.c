/* Reads the input as a control connection, and parses each request's arguments. No command runs. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/fault/fault.h"
#include "common/units.h"
#include "service/commands/call.h"
#include "service/commands/tag-json.h"
#include "service/json-io.h"

#define VOLUME_BYTES GIB
#define LINE_LIMIT_BYTES (2 * KIB)
#define MAX_INPUT_BYTES (16 * KIB)

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size_bytes);

static void require(bool condition)
{
    if (!condition)
        abort();
}

static void parse_tags(const json_t *groups)
{
    struct tag *tags;
    struct tag *again;
    size_t count;
    size_t count_again;

    if (tags_parse(groups, VOLUME_BYTES, &tags, &count, NULL) != 0)
        return;
    for (const struct tag *tag = tags; tag < tags + count; tag++)
        require(tag->offset < VOLUME_BYTES && tag->size_bytes <= VOLUME_BYTES - tag->offset);

    JSON_SCOPE(described) = tags_describe(tags, count);
    require(tags_parse(described, VOLUME_BYTES, &again, &count_again, NULL) == 0);
    require(count_again == count);
    free(again);
    free(tags);
}

static void parse_settings(const json_t *assignments)
{
    struct settings settings;
    struct error error;

    settings_init(&settings);
    for (size_t i = 0; i < json_array_size(assignments); i++) {
        char *key = strdup(json_string_value(json_array_get(assignments, i)));
        char *equals = key ? strchr(key, '=') : NULL;

        if (equals) {
            *equals = '\0';
            (void)settings_change(&settings, key, equals + 1, &error);
        }
        free(key);
    }
    settings_free(&settings);
}

/* Scheduling parses an action as applying it does, and needs no device. */
static void parse_fault(const char *action)
{
    struct fault_registry *registry = fault_registry_create(runtime_system(), 1);
    struct error error;
    char *line = NULL;

    require(registry && asprintf(&line, "ssd0 %s", action) >= 0);
    (void)fault_schedule(registry, line, &error);
    free(line);
    fault_registry_free(registry);
}

static void parse_request(const json_t *request)
{
    struct error error = {""};
    int err = request_check(request, &error);

    if (err) {
        JSON_SCOPE(reply) = refusal_reply(err, &error);
        require(json_is_string(json_object_get(reply, "error")));
        return;
    }
    parse_tags(json_object_get(request, "tags"));
    parse_settings(json_object_get(request, "settings"));
    parse_fault(json_text_at(request, "action"));
    (void)volume_name_check(json_text_at(request, "volume"), &error);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size_bytes)
{
    int ends[2];

    if (size_bytes > MAX_INPUT_BYTES)
        return 0;
    require(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    require(write(ends[1], input, size_bytes) == (ssize_t)size_bytes);
    close(ends[1]);

    struct line_reader reader = {.fd = ends[0], .limit_bytes = LINE_LIMIT_BYTES};
    for (int err = 0; !err || err == -EBADMSG;) {
        JSON_SCOPE(request) = NULL;

        err = line_read(&reader, -1, &request);
        if (!err)
            parse_request(request);
    }
    line_reader_free(&reader);
    close(ends[0]);
    return 0;
}
