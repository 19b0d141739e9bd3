#include "cli/classify/rules.h"

#include <stdlib.h>
#include <string.h>

#include "common/settings.h"
#include "common/words.h"

/* Each gives the field's value, and moves `*text` on to the path. NULL means a wrong value. */
typedef json_t *value_parser(const char **text);

static json_t *parse_true(const char **text)
{
    (void)text;
    return json_true();
}

static json_t *parse_false(const char **text)
{
    (void)text;
    return json_false();
}

static json_t *parse_class(const char **text)
{
    const char *given = *text;
    if (given[0] < '0' || given[0] >= '0' + CLASS_COUNT || given[1] != ':')
        return NULL;
    *text += 2;
    return json_integer(given[0] - '0');
}

static json_t *parse_mode(const char **text)
{
    static const enum write_mode modes[] = {MODE_WRITEBACK, MODE_WRITETHROUGH, MODE_PASSTHROUGH};
    char word[32] = "";
    size_t length = strcspn(*text, ":");
    if ((*text)[length] != ':' || length >= sizeof(word))
        return NULL;
    memcpy(word, *text, length);
    *text += length + 1;

    for (size_t i = 0; i < sizeof(modes) / sizeof(modes[0]); i++) {
        if (same_word(word, write_mode_name(modes[i])))
            return json_string(write_mode_name(modes[i]));
    }
    return NULL;
}

static const struct rule_option {
    const char *name;
    const char *field;
    value_parser *parse;
    const char *expected;
} rule_options[] = {
    {"pin", "pin", parse_true, "a path"},
    {"prefetch", "prefetch", parse_true, "a path"},
    {"never-cache", "never_cache", parse_true, "a path"},
    {"write-around", "write_allocate", parse_false, "a path"},
    {"class", "class", parse_class, "a class from 0 to 3 and a path, as in 2:/srv/db"},
    {"mode", "mode", parse_mode,
     "writeback, writethrough or passthrough and a path, as in writethrough:/srv/db"},
};

static const struct rule_option *find_option(const char *name)
{
    for (size_t i = 0; i < sizeof(rule_options) / sizeof(rule_options[0]); i++) {
        if (strcmp(rule_options[i].name, name) == 0)
            return &rule_options[i];
    }
    return NULL;
}

/* One spelling for each path, so that a folder is a prefix of what lies in it. */
static char *plain_path(const char *path, bool mounted)
{
    char *plain = mounted ? realpath(path, NULL) : NULL;
    if (plain || mounted)
        return plain ? plain : strdup(path);

    plain = calloc(1, strlen(path) + 2);
    if (!plain)
        return NULL;
    char *end = plain;
    while (*path) {
        size_t length = strcspn(path, "/");
        if (length > 1 || (length == 1 && *path != '.')) {
            *end++ = '/';
            end = mempcpy(end, path, length);
        }
        path += length + (path[length] == '/');
    }
    plain[0] = '/';
    return plain;
}

/* Takes over `path`. */
static struct file_rule *rule_for(struct file_rules *rules, char *path)
{
    for (uint32_t i = 0; i < rules->count; i++) {
        if (strcmp(rules->items[i].path, path) == 0) {
            free(path);
            return &rules->items[i];
        }
    }
    rules->items[rules->count] = (struct file_rule){path, json_object()};
    return &rules->items[rules->count++];
}

static bool is_never_cached(const struct file_rule *rule)
{
    return json_object_get(rule->treatment, "never_cache");
}

static int add_option(const struct invocation *call, const struct rule_option *option,
                      const char *given, struct file_rules *rules)
{
    const char *text = given;
    json_t *value = option->parse(&text);
    if (!value || !*text) {
        json_decref(value);
        return fail_usage(call, "--%s takes %s, not \"%s\"", option->name, option->expected, given);
    }
    char *path = plain_path(text, option_given(call, "mounted"));
    if (!path) {
        json_decref(value);
        return fail("out of memory");
    }

    struct file_rule *rule = rule_for(rules, path);
    json_object_set_new(rule->treatment, option->field, value);
    if (is_never_cached(rule) && json_object_size(rule->treatment) > 1)
        return fail_usage(call, "%s cannot have both --never-cache and another rule", rule->path);
    return EXIT_OK;
}

static int deepest_first(const void *left, const void *right)
{
    const struct file_rule *a = left;
    const struct file_rule *b = right;
    return strcmp(b->path, a->path);
}

/* Where ".." leads depends on symbolic links, so a path with one is taken to have left. */
static bool lies_in(const char *path, const char *folder)
{
    size_t length = strcmp(folder, "/") == 0 ? 0 : strlen(folder);
    if (strncmp(path, folder, length) != 0 || path[length] != '/')
        return false;
    const char *rest = path + length;
    return length == 0 || (!strstr(rest, "/../") && strcmp(strrchr(rest, '/'), "/..") != 0);
}

/* "Never cache" mixes with nothing, so inheritance stops at it. */
static void inherit(struct file_rules *rules)
{
    for (uint32_t i = 0; i < rules->count; i++) {
        struct file_rule *rule = &rules->items[i];
        for (uint32_t j = i + 1; j < rules->count && !is_never_cached(rule); j++) {
            const struct file_rule *above = &rules->items[j];
            if (!lies_in(rule->path, above->path))
                continue;
            if (is_never_cached(above))
                break;
            json_object_update_missing(rule->treatment, above->treatment);
        }
    }
}

int file_rules_parse(const struct invocation *call, struct file_rules *rules)
{
    *rules = (struct file_rules){calloc(call->option_count + 1, sizeof(*rules->items)), 0};
    if (!rules->items)
        return fail("out of memory");

    for (uint32_t i = 0; i < call->option_count; i++) {
        const struct rule_option *option = find_option(call->options[i].option->name);
        int status = option ? add_option(call, option, call->options[i].value, rules) : EXIT_OK;
        if (status != EXIT_OK)
            return status;
    }
    qsort(rules->items, rules->count, sizeof(*rules->items), deepest_first);
    inherit(rules);
    return EXIT_OK;
}

void file_rules_free(struct file_rules *rules)
{
    for (uint32_t i = 0; i < rules->count; i++) {
        free(rules->items[i].path);
        json_decref(rules->items[i].treatment);
    }
    free(rules->items);
}
