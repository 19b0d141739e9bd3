#include "common/config-text.h"

#include <errno.h>
#include <iconv.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/units.h"

/* Reads one byte past the limit, so that an endless file is refused as soon as a long one. */
static int read_bounded(int fd, char *bytes, size_t *size_bytes)
{
    *size_bytes = 0;
    while (*size_bytes <= CONFIG_FILE_BYTES) {
        ssize_t got = read(fd, bytes + *size_bytes, CONFIG_FILE_BYTES + 1 - *size_bytes);
        if (got == 0)
            return 0;
        if (got < 0 && errno != EINTR)
            return -errno;
        *size_bytes += got > 0 ? (size_t)got : 0;
    }
    return -EFBIG;
}

/* NULL for an encoding of single bytes. Without a mark, the zeros beside ASCII letters tell. */
static const char *wide_encoding(const char *bytes, size_t size_bytes)
{
    if (size_bytes >= 4 && memcmp(bytes, "\xff\xfe\0\0", 4) == 0)
        return "UTF-32LE";
    if (size_bytes >= 4 && memcmp(bytes, "\0\0\xfe\xff", 4) == 0)
        return "UTF-32BE";
    if (size_bytes < 2)
        return NULL;
    if (memcmp(bytes, "\xff\xfe", 2) == 0 || (bytes[0] && !bytes[1]))
        return "UTF-16LE";
    if (memcmp(bytes, "\xfe\xff", 2) == 0 || (!bytes[0] && bytes[1]))
        return "UTF-16BE";
    return NULL;
}

/* Replaces `*bytes`, and leaves room for a terminator. */
static int convert_to_utf8(const char *encoding, char **bytes, size_t *size_bytes)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return -errno;

    size_t room_bytes = 2 * *size_bytes;
    char *converted = malloc(room_bytes + 1);
    char *in = *bytes;
    char *out = converted;
    int err = converted ? 0 : -ENOMEM;
    if (!err && iconv(converter, &in, size_bytes, &out, &room_bytes) == (size_t)-1)
        err = -EILSEQ;
    iconv_close(converter);

    free(*bytes);
    *bytes = converted;
    *size_bytes = (size_t)(out - converted);
    return err;
}

static int unify_line_ends(char *text, size_t size_bytes)
{
    /* DOS ended files with Ctrl-Z, and a crash may pad them with zeros. */
    while (size_bytes > 1 && (text[size_bytes - 1] == '\x1a' || text[size_bytes - 1] == '\0'))
        size_bytes--;
    text[size_bytes] = '\0';
    if (strlen(text) != size_bytes)
        return -EILSEQ;

    char *out = text;
    for (const char *in = text; *in; in++) {
        if (*in != '\r')
            *out++ = *in;
        else if (in[1] != '\n')
            *out++ = '\n';
    }
    *out = '\0';
    return 0;
}

int config_text_read(int fd, const char *path, char **text, struct error *error)
{
    size_t size_bytes = 0;
    char *bytes = malloc(CONFIG_FILE_BYTES + 1);
    int err = bytes ? read_bounded(fd, bytes, &size_bytes) : -ENOMEM;
    const char *encoding = err ? NULL : wide_encoding(bytes, size_bytes);
    if (encoding)
        err = convert_to_utf8(encoding, &bytes, &size_bytes);
    if (!err)
        err = unify_line_ends(bytes, size_bytes);
    if (!err) {
        *text = bytes;
        return 0;
    }

    free(bytes);
    if (err == -EFBIG)
        return error_set(error, EFBIG,
                         "%s is larger than 1 MiB, too large for a configuration file; if it is a "
                         "disk, give it as backend= or ssd=",
                         path);
    if (err == -EILSEQ)
        return error_set(error, EILSEQ,
                         "%s is not a text file; save it as UTF-8, or if it is a disk, give it as "
                         "backend= or ssd=",
                         path);
    return error_set(error, -err, "cannot read %s: %s", path, strerror(-err));
}

static const struct lookalike {
    const char *utf8;
    char plain; /* 0: dropped */
} lookalikes[] = {
    {"\ufeff", 0},   {"\u200b", 0},    {"\u200e", 0},    {"\u200f", 0},   {"\u202a", 0},
    {"\u202c", 0},   {"\u2060", 0},    {"\u00ad", 0},    {"\u00a0", ' '}, {"\u2009", ' '},
    {"\u202f", ' '}, {"\u3000", ' '},  {"\t", ' '},      {"\f", ' '},     {"\u201c", '"'},
    {"\u201d", '"'}, {"\u2018", '\''}, {"\u2019", '\''},
};

static const struct lookalike *find_lookalike(const char *text)
{
    for (size_t i = 0; i < COUNT_OF(lookalikes); i++)
        if (strncmp(text, lookalikes[i].utf8, strlen(lookalikes[i].utf8)) == 0)
            return &lookalikes[i];
    return NULL;
}

void config_text_plain(char *line)
{
    char *out = line;
    char quote = 0;
    bool curly = false;
    bool may_open = true; /* an apostrophe inside a word opens nothing */

    for (const char *in = line; *in;) {
        const struct lookalike *like = find_lookalike(in);
        char plain = *in;
        if (like)
            plain = like->plain;

        bool convert = !quote;
        if (quote && plain == quote && (curly || !like)) {
            quote = 0;
            convert = true;
        } else if (!quote && (plain == '"' || plain == '\'')) {
            convert = may_open;
            curly = like != NULL;
            if (may_open)
                quote = plain;
        }

        if (!like || !convert) {
            *out++ = *in++;
        } else {
            in += strlen(like->utf8);
            if (plain)
                *out++ = plain;
        }
        if (plain)
            may_open = strchr(" =:", plain) != NULL;
    }
    *out = '\0';
}
