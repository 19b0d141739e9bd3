#include "cli/attach/kernel.h"

#include <errno.h>
#include <linux/genetlink.h>
#include <linux/nbd-netlink.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "cli/attach/netlink.h"
#include "common/units.h"

static int find_family(struct nbd_driver *driver)
{
    struct netlink_message request, reply;
    netlink_begin(&request, GENL_ID_CTRL, CTRL_CMD_GETFAMILY);
    netlink_put_text(&request, CTRL_ATTR_FAMILY_NAME, NBD_GENL_FAMILY_NAME);
    int err = netlink_call(driver->request_fd, &request, &reply);
    if (err)
        return err;

    struct netlink_span attributes = netlink_attributes(&reply);
    driver->family = (uint16_t)netlink_number(netlink_find(attributes, CTRL_ATTR_FAMILY_ID), 0);

    /* Groups are numbered from 1, and the driver has only the one. */
    struct netlink_span group = netlink_find(netlink_find(attributes, CTRL_ATTR_MCAST_GROUPS), 1);
    uint32_t group_id = netlink_number(netlink_find(group, CTRL_ATTR_MCAST_GRP_ID), 0);
    struct sockaddr_nl any = {.nl_family = AF_NETLINK};
    if (bind(driver->event_fd, (struct sockaddr *)&any, sizeof(any)) ||
        setsockopt(driver->event_fd, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, &group_id,
                   sizeof(group_id)))
        return -errno;
    return 0;
}

int nbd_driver_open(struct nbd_driver *driver, struct error *error)
{
    driver->root = "";
    driver->request_fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_GENERIC);
    driver->event_fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_GENERIC);
    int err = driver->request_fd < 0 || driver->event_fd < 0 ? -errno : find_family(driver);
    if (!err)
        return 0;

    nbd_driver_close(driver);
    if (err == -ENOENT)
        return error_set(error, ENOENT, "the kernel's NBD driver is not loaded; run modprobe nbd");
    return error_set(error, -err, "cannot reach the kernel's NBD driver: %s", strerror(-err));
}

void nbd_driver_close(struct nbd_driver *driver)
{
    if (driver->request_fd >= 0)
        close(driver->request_fd);
    if (driver->event_fd >= 0)
        close(driver->event_fd);
}

static void put_connection(struct netlink_message *request, const char *identity,
                           const struct nbd_sockets *sockets)
{
    netlink_put_text(request, NBD_ATTR_BACKEND_IDENTIFIER, identity);
    size_t list = netlink_open_nest(request, NBD_ATTR_SOCKETS);
    for (uint32_t i = 0; i < sockets->count; i++) {
        size_t item = netlink_open_nest(request, NBD_SOCK_ITEM);
        netlink_put_u32(request, NBD_SOCK_FD, (uint32_t)sockets->fds[i]);
        netlink_close_nest(request, item);
    }
    netlink_close_nest(request, list);
}

int nbd_driver_attach(struct nbd_driver *driver, uint32_t *index, const char *identity,
                      const struct nbd_sockets *sockets, uint64_t sector_bytes, uint64_t patience_s)
{
    struct netlink_message request, reply;
    netlink_begin(&request, driver->family, NBD_CMD_CONNECT);
    if (*index != ANY_NBD_INDEX)
        netlink_put_u32(&request, NBD_ATTR_INDEX, *index);
    netlink_put_u64(&request, NBD_ATTR_SIZE_BYTES, round_down(sockets->size_bytes, sector_bytes));
    netlink_put_u64(&request, NBD_ATTR_BLOCK_SIZE_BYTES, sector_bytes);
    netlink_put_u64(&request, NBD_ATTR_SERVER_FLAGS, sockets->flags);
    /* With no time-out, the kernel never gives up a lone socket because a request is slow. */
    netlink_put_u64(&request, NBD_ATTR_TIMEOUT, 0);
    netlink_put_u64(&request, NBD_ATTR_DEAD_CONN_TIMEOUT, patience_s);
    put_connection(&request, identity, sockets);

    int err = netlink_call(driver->request_fd, &request, &reply);
    if (err)
        return err;
    *index = netlink_number(netlink_find(netlink_attributes(&reply), NBD_ATTR_INDEX), *index);
    return *index == ANY_NBD_INDEX ? -EPROTO : 0;
}

int nbd_driver_refill(struct nbd_driver *driver, uint32_t index, const char *identity,
                      const struct nbd_sockets *sockets)
{
    struct netlink_message request, reply;
    netlink_begin(&request, driver->family, NBD_CMD_RECONFIGURE);
    netlink_put_u32(&request, NBD_ATTR_INDEX, index);
    put_connection(&request, identity, sockets);
    return netlink_call(driver->request_fd, &request, &reply);
}

int nbd_driver_detach(struct nbd_driver *driver, uint32_t index)
{
    struct netlink_message request, reply;
    netlink_begin(&request, driver->family, NBD_CMD_DISCONNECT);
    netlink_put_u32(&request, NBD_ATTR_INDEX, index);
    return netlink_call(driver->request_fd, &request, &reply);
}

bool nbd_driver_next_loss(struct nbd_driver *driver, uint32_t *index)
{
    struct netlink_message event = {0};
    int err = netlink_receive(driver->event_fd, &event, MSG_DONTWAIT);
    if (err) {
        *index = ANY_NBD_INDEX;
        return err == -ENOBUFS;
    }
    *index =
        netlink_number(netlink_find(netlink_attributes(&event), NBD_ATTR_INDEX), ANY_NBD_INDEX);
    return true;
}
