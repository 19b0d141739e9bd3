#include "service/process/listeners.h"

#include <dirent.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/devices/nbd-uri.h"
#include "common/options.h"
#include "service/json.h"

struct own_socket {
    int fd;
    bool listens;
    struct sockaddr_storage address;
};

static const char *unix_path(const struct sockaddr_storage *address)
{
    return ((const struct sockaddr_un *)address)->sun_path;
}

static uint16_t port_of(const struct sockaddr_storage *address)
{
    return ntohs(address->ss_family == AF_INET ? ((const struct sockaddr_in *)address)->sin_port
                                               : ((const struct sockaddr_in6 *)address)->sin6_port);
}

static bool examine(const char *name, struct own_socket *found)
{
    char *end;
    int listens;
    socklen_t listens_bytes = sizeof(listens);
    socklen_t address_bytes = sizeof(found->address);

    *found = (struct own_socket){.fd = (int)strtol(name, &end, 10)};
    if (*end || getsockopt(found->fd, SOL_SOCKET, SO_ACCEPTCONN, &listens, &listens_bytes) ||
        getsockname(found->fd, (struct sockaddr *)&found->address, &address_bytes))
        return false;
    found->listens = listens;

    sa_family_t family = found->address.ss_family;
    return family == AF_INET || family == AF_INET6 ||
           (family == AF_UNIX && *unix_path(&found->address));
}

static bool next_socket(DIR *descriptors, struct own_socket *found)
{
    for (struct dirent *entry; descriptors && (entry = readdir(descriptors));)
        if (examine(entry->d_name, found))
            return true;
    if (descriptors)
        closedir(descriptors);
    return false;
}

void listeners_find(struct listeners *listeners, bool tls)
{
    DIR *descriptors = opendir("/proc/self/fd");
    struct own_socket found;

    *listeners = (struct listeners){.tls = tls};
    while (next_socket(descriptors, &found))
        if (found.listens && listeners->count < MAX_LISTENERS)
            listeners->addresses[listeners->count++] = found.address;
}

/* An accepted socket has its listener's path or port. */
static bool was_accepted_at(const struct sockaddr_storage *own,
                            const struct sockaddr_storage *listener)
{
    if (own->ss_family != listener->ss_family)
        return false;
    return own->ss_family == AF_UNIX ? strcmp(unix_path(own), unix_path(listener)) == 0
                                     : port_of(own) == port_of(listener);
}

void listeners_hang_up(const struct listeners *listeners)
{
    DIR *descriptors = opendir("/proc/self/fd");
    struct own_socket found;

    while (next_socket(descriptors, &found))
        for (uint32_t i = 0; i < listeners->count; i++)
            if (!found.listens && was_accepted_at(&found.address, &listeners->addresses[i]))
                shutdown(found.fd, SHUT_RDWR);
}

void listeners_unlink(const struct listeners *listeners)
{
    for (uint32_t i = 0; i < listeners->count; i++)
        if (listeners->addresses[i].ss_family == AF_UNIX)
            unlink(unix_path(&listeners->addresses[i]));
}

/* An address at which a client on this host reaches the listener. */
static void find_host(const struct sockaddr_storage *address, char host[NI_MAXHOST])
{
    if (getnameinfo((const struct sockaddr *)address, sizeof(*address), host, NI_MAXHOST, NULL, 0,
                    NI_NUMERICHOST) ||
        strcmp(host, "0.0.0.0") == 0 || strcmp(host, "::") == 0)
        (void)snprintf(host, NI_MAXHOST, "localhost");
}

json_t *listeners_uri(const struct listeners *listeners, const char *export_name)
{
    if (!listeners->count || strlen(export_name) >= VOLUME_NAME_BYTES)
        return json_null();

    const struct sockaddr_storage *address = &listeners->addresses[0];
    const char *scheme = listeners->tls ? "nbds" : "nbd";
    char name[3 * VOLUME_NAME_BYTES];
    uri_escape(export_name, name);

    if (address->ss_family == AF_UNIX) {
        char path[3 * sizeof(*address)];
        uri_escape(unix_path(address), path);
        return json_sprintf("%s+unix:///%s?socket=%s", scheme, name, path);
    }
    char host[NI_MAXHOST];
    find_host(address, host);
    return json_sprintf(strchr(host, ':') ? "%s://[%s]:%u/%s" : "%s://%s:%u/%s", scheme, host,
                        port_of(address), name);
}

json_t *listeners_describe(const struct listeners *listeners)
{
    if (!listeners->count)
        return json_null();

    const struct sockaddr_storage *address = &listeners->addresses[0];
    json_t *nbd = json_object();
    if (address->ss_family == AF_UNIX) {
        json_put_text(nbd, "socket", unix_path(address));
    } else {
        char host[NI_MAXHOST];
        find_host(address, host);
        json_put_text(nbd, "host", host);
        json_put_u64(nbd, "port", port_of(address));
    }
    json_put_bool(nbd, "tls", listeners->tls);
    json_put(nbd, "uri", listeners_uri(listeners, ""));
    return nbd;
}
