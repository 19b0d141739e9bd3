#include "cli/replay/lines.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/units.h"

enum {
    MAGIC_BYTES = 8,
    END_OF_INPUT = -1,
    END_OF_FILE_MARK = 0x1a, /* DOS tools append it */
};

#define UTF8_MARK "\xef\xbb\xbf"

static const struct {
    const char *magic;
    const char *what;
    const char *converter;
} foreign_files[] = {
    {"\x1f\x8b", "compressed with gzip", "zcat"},
    {"\xfd\x37zXZ", "compressed with xz", "xzcat"},
    {"BZh", "compressed with bzip2", "bzcat"},
    {"\x28\xb5\x2f\xfd", "compressed with zstd", "zstdcat"},
    {"PK\x03\x04", "a zip archive", "unzip -p"},
    {"\x07tae", "blktrace's binary output", "blkparse -i"},
};

static bool read_more(struct lines *lines)
{
    if (lines->next == lines->end)
        lines->next = lines->end = 0;
    ssize_t count;
    do
        count = read(lines->fd, lines->buffer + lines->end, sizeof(lines->buffer) - lines->end);
    while (count < 0 && errno == EINTR);
    if (count < 0)
        lines->read_errno = errno;
    if (count <= 0)
        return false;
    lines->end += (uint32_t)count;
    lines->done_bytes += (uint64_t)count;
    return true;
}

static bool starts_with(const struct lines *lines, const char *magic)
{
    return lines->end >= strlen(magic) && memcmp(lines->buffer, magic, strlen(magic)) == 0;
}

static int sniff(struct lines *lines, struct error *error)
{
    while (lines->end < MAGIC_BYTES && read_more(lines))
        continue;
    for (size_t i = 0; i < COUNT_OF(foreign_files); i++) {
        if (starts_with(lines, foreign_files[i].magic))
            return error_set(error, EINVAL, "%s is %s; run: %s FILE | larder replay -", lines->name,
                             foreign_files[i].what, foreign_files[i].converter);
    }

    const uint8_t *start = lines->buffer;
    bool marked = starts_with(lines, "\xff\xfe") || starts_with(lines, "\xfe\xff");
    bool unmarked = lines->end >= 4 && !start[0] != !start[1] && !start[0] == !start[2];
    if (marked || unmarked)
        lines->encoding =
            start[0] == 0xfe || !start[0] ? ENCODING_UTF16_BIG : ENCODING_UTF16_LITTLE;
    return 0;
}

int lines_open(struct lines *lines, const char *path, struct error *error)
{
    bool is_stdin = strcmp(path, "-") == 0;
    memset(lines, 0, sizeof(*lines));
    lines->name = is_stdin ? "standard input" : path;
    lines->fd = is_stdin ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (lines->fd < 0)
        return error_set(error, errno, "cannot open the trace %s: %s", path, strerror(errno));

    struct stat status;
    if (fstat(lines->fd, &status) == 0 && S_ISREG(status.st_mode))
        lines->size_bytes = (uint64_t)status.st_size;
    int err = sniff(lines, error);
    if (err)
        lines_close(lines);
    return err;
}

void lines_close(struct lines *lines)
{
    close(lines->fd);
}

static int next_byte(struct lines *lines)
{
    return lines->next < lines->end || read_more(lines) ? lines->buffer[lines->next++]
                                                        : END_OF_INPUT;
}

static int next_unit(struct lines *lines)
{
    int first = next_byte(lines);
    if (lines->encoding == ENCODING_BYTES || first == END_OF_INPUT)
        return first;
    int second = next_byte(lines);
    if (second == END_OF_INPUT)
        return END_OF_INPUT;
    return lines->encoding == ENCODING_UTF16_BIG ? first << 8 | second : second << 8 | first;
}

/* Writes UTF-16 as UTF-8, unit by unit, which keeps different names different. */
static char *put_unit(char *to, int unit, enum encoding encoding)
{
    if (unit < 0x80 || encoding == ENCODING_BYTES) {
        *to++ = (char)unit;
        return to;
    }
    if (unit < 0x800) {
        *to++ = (char)(0xc0 | unit >> 6);
    } else {
        *to++ = (char)(0xe0 | unit >> 12);
        *to++ = (char)(0x80 | (unit >> 6 & 0x3f));
    }
    *to++ = (char)(0x80 | (unit & 0x3f));
    return to;
}

int lines_next(struct lines *lines, struct error *error)
{
    int unit = next_unit(lines);
    if (unit == '\n' && lines->after_return)
        unit = next_unit(lines);
    lines->number++;

    char *to = lines->text;
    for (; unit != END_OF_INPUT && unit != '\n' && unit != '\r'; unit = next_unit(lines)) {
        if (unit == 0 || to + sizeof(UTF8_MARK) > lines->text + MAX_LINE_BYTES)
            return error_set(error, EINVAL,
                             "%s:%lu: this line %s; a trace is text with a request on each line",
                             lines->name, (unsigned long)lines->number,
                             unit ? "is too long" : "holds binary data");
        if (unit != END_OF_FILE_MARK)
            to = put_unit(to, unit, lines->encoding);
        /* On any line, because files get joined. */
        if (to == lines->text + strlen(UTF8_MARK) &&
            !memcmp(lines->text, UTF8_MARK, strlen(UTF8_MARK)))
            to = lines->text;
    }
    *to = '\0';
    lines->after_return = unit == '\r';
    if (lines->read_errno)
        return error_set(error, lines->read_errno, "cannot read the trace %s: %s", lines->name,
                         strerror(lines->read_errno));
    return unit != END_OF_INPUT || to > lines->text;
}
