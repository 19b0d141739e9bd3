#include "common/devices/nbd-uri.h"

#include <ctype.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/units.h"

struct piece {
    const char *text;
    int length;
};

struct uri_parts {
    struct piece scheme; /* with its "://" */
    struct piece user;
    struct piece host;   /* with its port */
    struct piece export; /* with its leading slash */
    const char *query;   /* from its "?" on, or empty */
};

static struct piece piece_until(const char *text, const char *stops)
{
    return (struct piece){text, (int)strcspn(text, stops)};
}

bool nbd_uri_recognise(const char *name)
{
    return !strncmp(name, "nbd", 3) && !strncmp(name + strcspn(name, ":/"), "://", 3);
}

static struct uri_parts split(const char *uri)
{
    struct uri_parts parts = {.scheme = {uri, (int)strcspn(uri, ":") + 3}, .user = {"", 0}};

    parts.host = piece_until(uri + parts.scheme.length, "/?");
    const char *at = memrchr(parts.host.text, '@', (size_t)parts.host.length);
    if (at) {
        parts.user = piece_until(parts.host.text, ":@");
        parts.host = piece_until(at + 1, "/?");
    }
    parts.export = piece_until(parts.host.text + parts.host.length, "?");
    parts.query = parts.export.text + parts.export.length;
    return parts;
}

/* Steps to the next "key=value", starting from a piece of no length at the query. */
static bool next_parameter(struct piece *parameter)
{
    const char *separator = parameter->text + parameter->length;
    if (!*separator)
        return false;
    *parameter = piece_until(separator + 1, "&;");
    return true;
}

/* `key` ends in "=". The text is NULL if the parameter has another key. */
static struct piece value_of(struct piece parameter, const char *key)
{
    size_t length = strlen(key);
    if (strncmp(parameter.text, key, length) != 0)
        return (struct piece){NULL, 0};
    return (struct piece){parameter.text + length, parameter.length - (int)length};
}

static struct piece find_socket(const struct uri_parts *parts)
{
    for (struct piece parameter = {parts->query, 0}; next_parameter(&parameter);) {
        struct piece value = value_of(parameter, "socket=");
        if (value.text)
            return value;
    }
    return (struct piece){"", 0};
}

static struct device_name decode(struct piece piece)
{
    struct device_name plain;
    size_t used = 0;

    for (int i = 0; i < piece.length && used < sizeof(plain.text) - 1; i++) {
        const char *at = piece.text + i;
        if (*at == '%' && isxdigit((unsigned char)at[1]) && isxdigit((unsigned char)at[2])) {
            plain.text[used++] = (char)strtol((char[]){at[1], at[2], '\0'}, NULL, 16);
            i += 2;
        } else {
            plain.text[used++] = *at;
        }
    }
    plain.text[used] = '\0';
    return plain;
}

struct device_name nbd_uri_for_display(const char *uri)
{
    struct uri_parts parts = split(uri);
    struct piece socket = find_socket(&parts);
    struct device_name shown;

    (void)snprintf(shown.text, sizeof(shown.text), "%.*s%.*s%s%.*s%.*s%s%.*s", parts.scheme.length,
                   parts.scheme.text, parts.user.length, parts.user.text,
                   parts.user.length ? "@" : "", parts.host.length, parts.host.text,
                   parts.export.length, parts.export.text, socket.length ? "?socket=" : "",
                   socket.length, socket.text);
    return shown;
}

static struct device_name tcp_server(struct piece host)
{
    struct device_name server;
    const char *colon = memrchr(host.text, ':', (size_t)host.length);
    bool has_port = colon && host.text[host.length - 1] != ']';
    struct piece name = {host.text, has_port ? (int)(colon - host.text) : host.length};

    if (!name.length || (name.length == 9 && !strncasecmp(name.text, "localhost", 9)))
        name = piece_until("127.0.0.1", "");
    (void)snprintf(server.text, sizeof(server.text), "%.*s:%lu", name.length, name.text,
                   has_port ? strtoul(colon + 1, NULL, 10) : 10809);
    for (char *c = server.text; *c; c++)
        *c = (char)tolower((unsigned char)*c);
    return server;
}

struct device_name nbd_uri_address(const char *uri)
{
    struct uri_parts parts = split(uri);
    struct piece socket = find_socket(&parts);
    struct device_name server = socket.length ? decode(socket) : tcp_server(parts.host);
    struct device_name export = decode(parts.export);
    struct device_name address;
    char resolved[PATH_MAX];

    (void)snprintf(address.text, sizeof(address.text), "%.500s %.500s",
                   socket.length && realpath(server.text, resolved) ? resolved : server.text,
                   export.text + (export.text[0] == '/'));
    return address;
}

void uri_escape(const char *text, char *escaped)
{
    static const char plain[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-._~/";

    for (; *text; text++)
        escaped += sprintf(escaped, strchr(plain, *text) ? "%c" : "%%%02X", (unsigned char)*text);
    *escaped = '\0';
}

/* Returns the value if it is a relative path; of a socket, only if it is short enough. */
static struct piece path_to_anchor(struct piece parameter, size_t socket_room_bytes)
{
    struct piece value = value_of(parameter, "socket=");
    if (value.text && (size_t)value.length >= socket_room_bytes)
        return (struct piece){NULL, 0};
    if (!value.text)
        value = value_of(parameter, "tls-psk-file=");
    if (!value.text)
        value = value_of(parameter, "tls-certificates=");
    return value.length && decode(value).text[0] != '/' ? value : (struct piece){NULL, 0};
}

static char *anchor(const char *uri, const char *directory, size_t socket_room_bytes)
{
    char escaped[3 * PATH_MAX];
    char *anchored = NULL;
    size_t size_bytes;
    FILE *out = open_memstream(&anchored, &size_bytes);
    if (!out)
        return NULL;

    const char *rest = uri;
    uri_escape(directory, escaped);
    for (struct piece parameter = {split(uri).query, 0}; next_parameter(&parameter);) {
        struct piece path = path_to_anchor(parameter, socket_room_bytes);
        if (!path.text)
            continue;
        (void)fprintf(out, "%.*s%s/", (int)(path.text - rest), rest, escaped);
        rest = path.text;
    }
    (void)fputs(rest, out);
    return fclose(out) ? NULL : anchored;
}

char *nbd_uri_anchor_at(const char *uri, const char *directory)
{
    return anchor(uri, directory, SIZE_MAX);
}

char *nbd_uri_anchor(const char *uri)
{
    char directory[PATH_MAX];
    if (!getcwd(directory, sizeof(directory)))
        return strdup(uri);
    return anchor(uri, directory,
                  minus_u64(sizeof(((struct sockaddr_un *)NULL)->sun_path), strlen(directory) + 1));
}
