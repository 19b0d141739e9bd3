/* inih tells sections, keys and comments apart. Its buffers are short and it knows nothing of
 * quotes, so a section's name and a key's value are taken from the whole line. */
#include "common/config-file.h"

#include <errno.h>
#include <fcntl.h>
#include <ini.h>
#include <jansson.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/config-text.h"
#include "common/log.h"
#include "common/setting-types.h"
#include "common/units.h"
#include "common/words.h"

struct reader {
    struct settings *settings;
    const char *path;
    char *unread;
    char *line; /* the one that inih is parsing */
    int line_number;
    char volume[VOLUME_NAME_BYTES]; /* "" in a global section */
    int section_line_number;
    int err;
    int err_line_number;
    struct error error;
};

static char *trim(char *text)
{
    text += strspn(text, " ");
    size_t length = strlen(text);
    while (length && text[length - 1] == ' ')
        text[--length] = '\0';
    return text;
}

static bool is_quote(char c)
{
    return c == '"' || c == '\'';
}

static bool is_quoted(const char *text)
{
    return is_quote(text[0]) && strchr(text + 1, text[0]) == text + strlen(text) - 1;
}

static char *unquote(char *text)
{
    if (!is_quoted(text))
        return text;
    text[strlen(text) - 1] = '\0';
    return text + 1;
}

/* A volume exists only through its keys, so an empty section would go unnoticed. */
static void leave_section(const struct reader *reader)
{
    if (!settings_volume(reader->settings, reader->volume))
        log_line(LOG_LEVEL_WARNING, "%s: line %d: [volume %s] has no keys, so it is not served",
                 reader->path, reader->section_line_number, reader->volume);
}

static int enter_section(struct reader *reader, char *name)
{
    static const char *const global_names[] = {"larder", "global", "general", "default", "defaults",
                                               "main",   "server", "cache",   "array"};

    leave_section(reader);
    reader->section_line_number = reader->line_number;
    reader->volume[0] = '\0';
    for (size_t i = 0; i < COUNT_OF(global_names); i++)
        if (same_word(name, global_names[i]))
            return 0;

    size_t prefix = strlen("volume");
    if (strncasecmp(name, "volume", prefix) != 0 || !name[prefix] || !strchr(" .:", name[prefix]))
        return error_set(&reader->error, EINVAL,
                         "unknown section [%.200s]; use [volume NAME], or [larder] for global keys",
                         name);
    name = unquote(trim(name + prefix + 1));
    int err = volume_name_check(name, &reader->error);
    if (!err)
        (void)snprintf(reader->volume, sizeof(reader->volume), "%s", name);
    return err;
}

static int read_section(struct reader *reader)
{
    char *end = strchr(reader->line, ']');
    const char *after = end ? trim(end + 1) : "";
    if (!end || (*after && !strchr("#;", *after)))
        return error_set(&reader->error, EINVAL,
                         "expected a section such as [volume NAME] on a line of its own");
    *end = '\0';
    return enter_section(reader, trim(reader->line + 1));
}

/* A comment begins at '#' or ';'. In a path or a command it takes a space before it. */
static void cut_comment(char *value, const struct setting_type *type)
{
    char quote = 0;
    for (char *c = value; *c; c++) {
        bool starts_word = c == value || c[-1] == ' ';
        if (quote) {
            if (*c == quote)
                quote = 0;
        } else if (is_quote(*c) && (c == value || type == &type_command)) {
            quote = *c;
        } else if (strchr("#;", *c) && (starts_word || type->storage == STORED_PLAIN ||
                                        (is_quote(c[-1]) && c[-1] == value[0]))) {
            *c = '\0';
            return;
        }
    }
}

static bool is_utf8(const char *text)
{
    json_t *string = json_string(text);
    bool valid = string != NULL;
    json_decref(string);
    return valid;
}

static int read_key(struct reader *reader, const char *name)
{
    const struct setting *setting = setting_find(name);
    if (!setting)
        return setting_unknown(name, &reader->error);

    char key[2 * VOLUME_NAME_BYTES + 64];
    if (*reader->volume && !strchr(name, '.'))
        (void)snprintf(key, sizeof(key), "volume.%s.%s", reader->volume, setting->key);
    else
        (void)snprintf(key, sizeof(key), "%s", name);

    char *value = trim(reader->line + strcspn(reader->line, "=:") + 1);
    cut_comment(value, setting->type);
    value = trim(value);
    if (is_quote(*value) && setting->type != &type_command && !is_quoted(value))
        return error_set(&reader->error, EINVAL,
                         "the value of %s begins with a quote but does not end with it; close the "
                         "quote at its end",
                         name);
    value = unquote(value);
    if (!is_utf8(value))
        return error_set(&reader->error, EILSEQ,
                         "the value of %s is in an unknown code page; save the file as UTF-8",
                         name);

    bool replaces = settings_would_replace(reader->settings, key);
    int err = settings_set(reader->settings, key, value, &reader->error);
    if (!err && replaces)
        log_line(LOG_LEVEL_WARNING, "%s: line %d: %s is given again; this value counts",
                 reader->path, reader->line_number, key);
    return err;
}

static void note_result(struct reader *reader, int err)
{
    reader->err = err;
    reader->err_line_number = reader->line_number;
}

static int on_key(void *context, const char *section, const char *name, const char *value)
{
    (void)section;
    (void)value;
    note_result(context, read_key(context, name));
    return 1;
}

static void copy_squeezed(char *buffer, size_t size_bytes, const char *line)
{
    size_t used = 0;
    for (; *line && used + 1 < size_bytes; line++)
        if (line[0] != ' ' || line[1] != ' ')
            buffer[used++] = *line;
    buffer[used] = '\0';
}

/* Indentation is dropped, or inih would take it for the continuation of a value. */
static char *next_line(char *buffer, int size_bytes, void *context)
{
    struct reader *reader = context;
    if (!reader->unread || reader->err)
        return NULL;
    reader->line = strsep(&reader->unread, "\n");
    reader->line_number++;
    config_text_plain(reader->line);
    reader->line = trim(reader->line);

    /* Newer versions refuse a line that fills the buffer. */
    copy_squeezed(buffer, (size_t)size_bytes - 3, reader->line);
    if (*reader->line == '[')
        note_result(reader, read_section(reader));
    return reader->err ? NULL : buffer;
}

static int parse(struct settings *settings, const char *path, char *text, struct error *error)
{
    struct reader reader = {.settings = settings, .path = path, .unread = text};
    int bad_line = ini_parse_stream(next_line, &reader, on_key, &reader);
    if (bad_line < 0)
        return error_set(error, ENOMEM, "out of memory");
    if (bad_line > 0)
        return error_set(error, EINVAL,
                         "%s: line %d: expected KEY = VALUE, [volume NAME], or a comment that "
                         "begins with #",
                         path, bad_line);
    if (reader.err)
        return error_set(error, -reader.err, "%s: line %d: %s", path, reader.err_line_number,
                         reader.error.text);
    leave_section(&reader);
    return 0;
}

/* A pipe has no directory for paths to be relative to. */
static int begin_file(struct settings *settings, const char *path, int fd)
{
    struct stat status;
    if (fd == STDIN_FILENO || strcmp(path, "/dev/stdin") == 0 || fstat(fd, &status) != 0 ||
        !S_ISREG(status.st_mode))
        return settings_begin_source(settings, NULL);

    char *copy = strdup(path);
    char *directory = copy ? realpath(dirname(copy), NULL) : NULL;
    int err = directory ? settings_begin_source(settings, directory) : -errno;
    free(directory);
    free(copy);
    return err;
}

static int load(struct settings *settings, const char *path, int fd, struct error *error)
{
    int err = begin_file(settings, path, fd);
    if (err)
        return error_set(error, -err, "cannot find the directory of %s: %s", path, strerror(-err));

    char *text;
    err = config_text_read(fd, path, &text, error);
    if (err)
        return err;
    err = parse(settings, path, text, error);
    free(text);
    return err ? err : settings_begin_source(settings, NULL);
}

int config_file_load(struct settings *settings, const char *path, struct error *error)
{
    if (strcmp(path, "-") == 0)
        return load(settings, "standard input", STDIN_FILENO, error);

    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    if (fd < 0)
        return error_set(error, errno, "cannot open the configuration file %s: %s", path,
                         strerror(errno));
    int err = load(settings, path, fd, error);
    close(fd);
    return err;
}
