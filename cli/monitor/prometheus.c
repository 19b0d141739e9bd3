#include "cli/monitor/prometheus.h"

#include <errno.h>
#include <inttypes.h>

#include "cli/fields.h"
#include "cli/monitor/metrics.h"
#include "common/units.h"

#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

/* Bounds that are powers of two coincide with bounds of the server's finer buckets. */
#define FIRST_BOUND_NS (UINT64_C(1) << 14)
#define LAST_BOUND_NS (UINT64_C(1) << 34)

/* An object of the status, with the labels that tell it from its siblings. */
struct subject {
    FILE *out;
    const json_t *common_labels;
    const json_t *object;
    json_t *labels;
};

typedef void subject_printer(const struct subject *subject, const void *context);

int prometheus_add_label(json_t *labels, const char *assignment, struct error *error)
{
    static const char *const own[] = {"class", "device", "role", "volume", "op", "state", "le"};

    size_t length = strspn(assignment, LETTERS "0123456789_");
    if (!strspn(assignment, LETTERS) || assignment[length] != '=')
        return error_set(error, EINVAL, "\"%s\" is not a label such as server=vms", assignment);
    for (size_t i = 0; i < COUNT_OF(own); i++)
        if (strlen(own[i]) == length && strncmp(own[i], assignment, length) == 0)
            return error_set(error, EINVAL, "the label \"%s\" is taken; choose another", own[i]);
    if (json_object_setn_new(labels, assignment, length, json_string(assignment + length + 1)))
        return error_set(error, EILSEQ, "a label's value must be UTF-8");
    return 0;
}

static void print_label(FILE *out, const char *name, const char *value, bool *first)
{
    (void)fprintf(out, "%c%s=\"", *first ? '{' : ',', name);
    *first = false;
    for (const char *c = value; *c; c++) {
        if (*c == '"' || *c == '\\' || *c == '\n')
            (void)fputc('\\', out);
        (void)fputc(*c == '\n' ? 'n' : *c, out);
    }
    (void)fputc('"', out);
}

/* Prints all of a sample but its value. `label` may be NULL. */
static void begin_sample(const struct subject *subject, const char *name, const char *label,
                         const char *label_value)
{
    const char *key;
    json_t *value;
    bool first = true;
    (void)fprintf(subject->out, "larder_%s", name);
    json_object_foreach ((json_t *)subject->common_labels, key, value)
        print_label(subject->out, key, json_string_value(value), &first);
    json_object_foreach (subject->labels, key, value)
        print_label(subject->out, key, json_string_value(value), &first);
    if (label)
        print_label(subject->out, label, label_value, &first);
    (void)fputs(first ? " " : "} ", subject->out);
}

static void print_family(FILE *out, const char *name, const char *type, const char *help)
{
    (void)fprintf(out, "# HELP larder_%s %s\n# TYPE larder_%s %s\n", name, help, name, type);
}

static json_t *labels_of(enum metric_scope scope, const json_t *object)
{
    if (scope == SCOPE_CLASS)
        return json_pack("{so}", "class", json_sprintf("%" PRIu64, json_u64_at(object, "class")));
    if (scope == SCOPE_DEVICE)
        return json_pack("{ss ss}", "device", json_text_at(object, "name"), "role",
                         json_text_at(object, "role"));
    return json_pack("{ss}", "volume", json_text_at(object, "name"));
}

static void print_requests(struct subject subject, subject_printer *print, const void *context)
{
    const char *op;
    json_t *requests;
    json_t *all = json_child(subject.object, "requests");
    json_object_foreach (all, op, requests) {
        json_object_set_new(subject.labels, "op", json_string(op));
        subject.object = requests;
        print(&subject, context);
    }
}

static void print_each(const struct subject *server, enum metric_scope scope,
                       subject_printer *print, const void *context)
{
    static const char *const lists[] = {[SCOPE_CLASS] = "classes",
                                        [SCOPE_DEVICE] = "devices",
                                        [SCOPE_VOLUME] = "volumes",
                                        [SCOPE_REQUEST] = "volumes"};
    if (scope == SCOPE_SERVER) {
        print(server, context);
        return;
    }

    size_t index;
    json_t *item;
    json_array_foreach (json_object_get(server->object, lists[scope]), index, item) {
        struct subject subject = {server->out, server->common_labels, item, labels_of(scope, item)};
        if (scope == SCOPE_REQUEST)
            print_requests(subject, print, context);
        else
            print(&subject, context);
        json_decref(subject.labels);
    }
}

static bool ends_with(const char *text, const char *end)
{
    return strlen(text) >= strlen(end) && strcmp(text + strlen(text) - strlen(end), end) == 0;
}

static void print_metric(const struct subject *subject, const void *context)
{
    const struct metric *metric = context;
    const json_t *value = subject->object;
    for (const char *path = metric->field; *path;) {
        size_t length = strcspn(path, ".");
        value = json_object_getn(value, path, length);
        path += length + (path[length] == '.');
    }
    if (!json_is_number(value) && !json_is_boolean(value))
        return;

    begin_sample(subject, metric->name, NULL, NULL);
    if (ends_with(metric->field, "_ns"))
        (void)fprintf(subject->out, "%.9f\n", json_number_value(value) / NS_PER_S);
    else if (json_is_real(value))
        (void)fprintf(subject->out, "%.9g\n", json_real_value(value));
    else
        (void)fprintf(subject->out, "%lld\n", json_is_true(value) ? 1 : json_integer_value(value));
}

/* A sample for each possible state, so that an alert can name the one that it waits for. */
struct state_set {
    const char *name;
    const char *states[8];
};

static void print_states(const struct subject *subject, const void *context)
{
    const struct state_set *set = context;
    for (const char *const *state = set->states; *state; state++) {
        begin_sample(subject, set->name, "state", *state);
        (void)fprintf(subject->out, "%d\n", json_text_is(subject->object, "state", *state));
    }
}

static void print_histogram(const struct subject *subject, const void *context)
{
    (void)context;
    uint64_t count = requests_within(subject->object, UINT64_MAX);
    if (count == 0)
        return;

    for (uint64_t bound_ns = FIRST_BOUND_NS; bound_ns <= LAST_BOUND_NS; bound_ns *= 4) {
        char bound[24];
        (void)snprintf(bound, sizeof(bound), "%.9f", (double)bound_ns / NS_PER_S);
        begin_sample(subject, "request_duration_seconds_bucket", "le", bound);
        (void)fprintf(subject->out, "%" PRIu64 "\n", requests_within(subject->object, bound_ns));
    }
    begin_sample(subject, "request_duration_seconds_bucket", "le", "+Inf");
    (void)fprintf(subject->out, "%" PRIu64 "\n", count);
    begin_sample(subject, "request_duration_seconds_sum", NULL, NULL);
    (void)fprintf(subject->out, "%.9f\n",
                  (double)json_u64_at(subject->object, "total_ns") / NS_PER_S);
    begin_sample(subject, "request_duration_seconds_count", NULL, NULL);
    (void)fprintf(subject->out, "%" PRIu64 "\n", count);
}

void prometheus_print(FILE *out, const json_t *status, const json_t *labels)
{
    static const struct state_set server_states = {"state",
                                                   {"healthy", "degraded", "rebuilding", "failed"}};
    static const struct state_set device_states = {
        "device_state",
        {"online", "joining", "leaving", "rebuilding", "spare", "failed", "missing"}};
    const struct subject server = {.out = out, .common_labels = labels, .object = status};

    print_family(out, server_states.name, "gauge", "1 for the state that the server is in.");
    print_each(&server, SCOPE_SERVER, print_states, &server_states);
    print_family(out, device_states.name, "gauge", "1 for the state that the device is in.");
    print_each(&server, SCOPE_DEVICE, print_states, &device_states);

    for (const struct metric *metric = metrics; metric < metrics + metric_count; metric++) {
        print_family(out, metric->name, ends_with(metric->name, "_total") ? "counter" : "gauge",
                     metric->help);
        print_each(&server, metric->scope, print_metric, metric);
    }

    print_family(out, "request_duration_seconds", "histogram", "Time that client requests took.");
    print_each(&server, SCOPE_REQUEST, print_histogram, NULL);
}
