#include "cli/attach/netlink.h"

#include <errno.h>
#include <linux/genetlink.h>
#include <string.h>
#include <sys/socket.h>

#include "common/units.h"

static size_t padded(size_t size_bytes)
{
    return round_up(size_bytes, NLA_ALIGNTO);
}

static size_t payload_bytes(const struct netlink_message *message)
{
    return minus_u64(message->header.nlmsg_len, sizeof(message->header));
}

static void append(struct netlink_message *message, const void *bytes, size_t size_bytes)
{
    size_t used_bytes = payload_bytes(message);
    if (padded(size_bytes) > sizeof(message->payload) - used_bytes) {
        message->overrun = true;
        return;
    }
    memcpy(message->payload + used_bytes, bytes, size_bytes);
    message->header.nlmsg_len += (uint32_t)padded(size_bytes);
}

void netlink_begin(struct netlink_message *message, uint16_t family, uint8_t command)
{
    *message = (struct netlink_message){
        .header.nlmsg_len = sizeof(message->header),
        .header.nlmsg_type = family,
        .header.nlmsg_flags = NLM_F_REQUEST | NLM_F_ACK,
    };
    struct genlmsghdr generic = {.cmd = command, .version = 1};
    append(message, &generic, sizeof(generic));
}

void netlink_put(struct netlink_message *message, uint16_t type, const void *value,
                 size_t size_bytes)
{
    struct nlattr attribute = {(uint16_t)(sizeof(attribute) + size_bytes), type};
    append(message, &attribute, sizeof(attribute));
    append(message, value, size_bytes);
}

void netlink_put_u32(struct netlink_message *message, uint16_t type, uint32_t value)
{
    netlink_put(message, type, &value, sizeof(value));
}

void netlink_put_u64(struct netlink_message *message, uint16_t type, uint64_t value)
{
    netlink_put(message, type, &value, sizeof(value));
}

void netlink_put_text(struct netlink_message *message, uint16_t type, const char *text)
{
    netlink_put(message, type, text, strlen(text) + 1);
}

size_t netlink_open_nest(struct netlink_message *message, uint16_t type)
{
    size_t mark = payload_bytes(message);
    netlink_put(message, type | NLA_F_NESTED, "", 0);
    return mark;
}

void netlink_close_nest(struct netlink_message *message, size_t mark)
{
    uint16_t size_bytes = (uint16_t)(payload_bytes(message) - mark);
    if (!message->overrun)
        memcpy(message->payload + mark, &size_bytes, sizeof(size_bytes));
}

int netlink_receive(int fd, struct netlink_message *message, int flags)
{
    size_t capacity_bytes = sizeof(message->header) + sizeof(message->payload);
    ssize_t size_bytes = recv(fd, message, capacity_bytes, flags);
    if (size_bytes < 0)
        return -errno;
    if ((size_t)size_bytes < sizeof(message->header) || message->header.nlmsg_len > size_bytes)
        return -EPROTO;
    return 0;
}

int netlink_call(int fd, const struct netlink_message *request, struct netlink_message *reply)
{
    *reply = (struct netlink_message){0};
    if (request->overrun)
        return -EMSGSIZE;
    if (send(fd, request, request->header.nlmsg_len, 0) < 0)
        return -errno;

    for (;;) {
        struct netlink_message message = {0};
        int err = netlink_receive(fd, &message, 0);
        if (err)
            return err;
        if (message.header.nlmsg_type == NLMSG_ERROR) {
            memcpy(&err, message.payload, sizeof(err));
            return err;
        }
        *reply = message;
    }
}

struct netlink_span netlink_attributes(const struct netlink_message *message)
{
    size_t skip_bytes = sizeof(struct genlmsghdr);
    return (struct netlink_span){message->payload + skip_bytes,
                                 minus_u64(payload_bytes(message), skip_bytes)};
}

struct netlink_span netlink_find(struct netlink_span attributes, uint16_t type)
{
    struct nlattr attribute;
    for (size_t at = 0; at + sizeof(attribute) <= attributes.size_bytes;
         at += padded(attribute.nla_len)) {
        memcpy(&attribute, attributes.bytes + at, sizeof(attribute));
        if (attribute.nla_len < sizeof(attribute) || attribute.nla_len > attributes.size_bytes - at)
            break;
        if ((attribute.nla_type & NLA_TYPE_MASK) == type)
            return (struct netlink_span){attributes.bytes + at + sizeof(attribute),
                                         attribute.nla_len - sizeof(attribute)};
    }
    return (struct netlink_span){0};
}

uint32_t netlink_number(struct netlink_span value, uint32_t otherwise)
{
    uint16_t narrow;
    uint32_t wide = otherwise;
    if (value.size_bytes == sizeof(narrow)) {
        memcpy(&narrow, value.bytes, sizeof(narrow));
        return narrow;
    }
    if (value.size_bytes == sizeof(wide))
        memcpy(&wide, value.bytes, sizeof(wide));
    return wide;
}
