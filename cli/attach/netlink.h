/* Generic netlink messages: as much as the NBD driver needs. */
#pragma once

#include <linux/netlink.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Adding more than fits sets `overrun`, and such a message is never sent. */
struct netlink_message {
    struct nlmsghdr header;
    uint8_t payload[4096];
    bool overrun;
};

/* A run of attributes, or the value of one. `bytes` is NULL for one that is absent. */
struct netlink_span {
    const uint8_t *bytes;
    size_t size_bytes;
};

void netlink_begin(struct netlink_message *message, uint16_t family, uint8_t command);
void netlink_put(struct netlink_message *message, uint16_t type, const void *value,
                 size_t size_bytes);
void netlink_put_u32(struct netlink_message *message, uint16_t type, uint32_t value);
void netlink_put_u64(struct netlink_message *message, uint16_t type, uint64_t value);
void netlink_put_text(struct netlink_message *message, uint16_t type, const char *text);

/* What is put between these two is nested. The first returns a mark for the second. */
size_t netlink_open_nest(struct netlink_message *message, uint16_t type);
void netlink_close_nest(struct netlink_message *message, size_t mark);

/* Sends `request` and returns the kernel's verdict. `reply` is empty if none came before it. */
int netlink_call(int fd, const struct netlink_message *request, struct netlink_message *reply);
int netlink_receive(int fd, struct netlink_message *message, int flags);

struct netlink_span netlink_attributes(const struct netlink_message *message);
struct netlink_span netlink_find(struct netlink_span attributes, uint16_t type);
/* A 16-bit or 32-bit value, or `otherwise` for anything else. */
uint32_t netlink_number(struct netlink_span value, uint32_t otherwise);
