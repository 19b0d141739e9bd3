/* The kinds of value that are kept as text: paths, devices, addresses and commands. */
#include "common/setting-types.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/devices/nbd-uri.h"

#define LETTERS_AND_DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"

static bool is_plain_name(const char *name, size_t limit_bytes)
{
    size_t length = strspn(name, LETTERS_AND_DIGITS "._-");
    return length > 0 && length < limit_bytes && !name[length];
}

int volume_name_check(const char *name, struct error *error)
{
    /* The name becomes part of a key, and nbdkit passes no other characters in one. */
    if (is_plain_name(name, VOLUME_NAME_BYTES))
        return 0;
    return error_set(
        error, EINVAL,
        "\"%.200s\" cannot name a volume; use 1 to %d letters, digits, '.', '_' or '-'", name,
        VOLUME_NAME_BYTES - 1);
}

static int resolve_text(const char *text, const char *directory, char **resolved)
{
    (void)directory;
    *resolved = strdup(text);
    return *resolved ? 0 : -ENOMEM;
}

/* Drops "." and empty components. ".." stays, because it may follow a symbolic link. */
static void tidy_path(char *path)
{
    char *out = path;
    for (const char *in = path; *in;) {
        if (in[0] == '/' && (in[1] == '/' || !in[1]))
            in++;
        else if (in[0] == '/' && in[1] == '.' && (in[2] == '/' || !in[2]))
            in += 2;
        else
            *out++ = *in++;
    }
    if (out == path)
        *out++ = '/';
    *out = '\0';
}

static int resolve_path(const char *text, const char *directory, char **resolved)
{
    char current[PATH_MAX];
    const char *home = getenv("HOME");
    if (text[0] == '/') {
        directory = "";
    } else if (strncmp(text, "~/", 2) == 0 && home) {
        directory = home;
        text += 2;
    } else if (!directory) {
        directory = getcwd(current, sizeof(current));
        if (!directory)
            return -ENOENT;
    }
    if (strlen(directory) + strlen(text) + 1 >= PATH_MAX)
        return -ENAMETOOLONG;
    if (asprintf(resolved, "%s/%s", directory, text) < 0)
        return -ENOMEM;
    tidy_path(*resolved);
    return 0;
}

/* A socket or a TLS file in a URI is a path like any other. */
static int resolve_uri(const char *uri, const char *directory, char **resolved)
{
    char *base;
    /* A URI with no relative path needs no directory, and the current one may be gone. */
    if (!nbd_uri_recognise(uri) || resolve_path(".", directory, &base))
        return resolve_text(uri, directory, resolved);
    *resolved = nbd_uri_anchor_at(uri, base);
    free(base);
    return *resolved ? 0 : -ENOMEM;
}

static int resolve_device(const char *text, const char *directory, char **resolved)
{
    if (device_name_is_path(text))
        return resolve_path(text, directory, resolved);
    return resolve_uri(text, directory, resolved);
}

int device_name_resolve(const char *name, char **resolved, struct error *error)
{
    int err = *name ? resolve_device(name, NULL, resolved) : -ENOENT;
    return err ? error_set(error, -err, "\"%.200s\": %s", name, strerror(-err)) : 0;
}

static int resolve_domain(const char *text, const char *directory, char **resolved)
{
    if (!is_plain_name(text, DOMAIN_NAME_BYTES))
        return -EINVAL;
    return resolve_text(text, directory, resolved);
}

int address_parse(const char *text, struct address *address)
{
    const char *colon = strrchr(text, ':');
    const char *port = colon ? colon + 1 : text;
    const char *host = colon ? text : "localhost";
    size_t length = colon ? (size_t)(colon - text) : strlen(host);

    if (length >= 2 && host[0] == '[' && host[length - 1] == ']') {
        host++;
        length -= 2;
    } else if (memchr(host, ':', length)) {
        return -EINVAL;
    } else if (length == 1 && host[0] == '*') {
        length = 0;
    }

    unsigned long number = strtoul(port, NULL, 10);
    if (port[strspn(port, "0123456789")] || number < 1 || number > UINT16_MAX ||
        length >= sizeof(address->host) || strspn(host, LETTERS_AND_DIGITS "._-:%") < length)
        return -EINVAL;
    memcpy(address->host, host, length);
    address->host[length] = '\0';
    address->port = (uint16_t)number;
    return 0;
}

static int resolve_address(const char *text, const char *directory, char **resolved)
{
    struct address address;
    int err = address_parse(text, &address);
    return err ? err : resolve_text(text, directory, resolved);
}

#define TEXT_TYPE(stored, words, wanted, resolver)                                                 \
    {                                                                                              \
        .syntax = (words), .expected = (wanted), .storage = (stored), .resolve = (resolver)        \
    }
#define A_DEVICE "a file, a block device, an NBD URI or rbd:POOL/IMAGE"

const struct setting_type type_device =
    TEXT_TYPE(STORED_STRING, "DEVICE", A_DEVICE, resolve_device);
const struct setting_type type_devices = TEXT_TYPE(STORED_LIST, "DEVICE", A_DEVICE, resolve_device);
const struct setting_type type_file = TEXT_TYPE(STORED_STRING, "FILE", "a path", resolve_path);
const struct setting_type type_directory =
    TEXT_TYPE(STORED_STRING, "DIR", "a directory", resolve_path);
const struct setting_type type_command =
    TEXT_TYPE(STORED_STRING, "COMMAND", "a shell command", resolve_text);
const struct setting_type type_rules =
    TEXT_TYPE(STORED_LIST, "RULE", "a device's name and an action", resolve_text);
const struct setting_type type_domains = TEXT_TYPE(
    STORED_LIST, "LABEL", "a label of up to 31 letters, digits, '.', '_' or '-'", resolve_domain);
const struct setting_type type_address =
    TEXT_TYPE(STORED_STRING, "HOST:PORT", "HOST:PORT, such as 127.0.0.1:10809 or [::1]:10809",
              resolve_address);
