/* The layer beneath a filter, as a device.
 *
 * nbdkit aborts on a request that the layer has not advertised, and checks neither -r nor the
 * thread model on a shared context, so all of that is seen to here.
 */
#include <stdlib.h>

#include "common/devices/align.h"
#include "common/units.h"
#include "filters/filter.h"

/* Before 1.44.1, nbdkit's own fallback for a larger zero request stops short and reports success.
 */
#define LARGEST_PIECE_BYTES (32 * MIB)
#define LARGEST_QUERY_BYTES GIB

struct beneath {
    struct device device;
    nbdkit_next *next;
    struct beneath_request request;
    pthread_mutex_t turn;
    struct aligner aligner;
    uint64_t piece_bytes;
    bool can_flush;
    bool can_trim;
    bool can_zero;
    bool can_fast_zero;
    bool can_extents;
};

static struct beneath *beneath_of(struct device *device)
{
    return (struct beneath *)device;
}

static nbdkit_next *take_turn(struct beneath *beneath)
{
    if (beneath->request.serialise)
        pthread_mutex_lock(&beneath->turn);
    return beneath->next;
}

static int end_turn(struct beneath *beneath, int result, const int *err)
{
    if (beneath->request.serialise)
        pthread_mutex_unlock(&beneath->turn);
    return result != -1 ? 0 : *err > 0 ? device_foreign_error(-*err) : -EIO;
}

static int transfer(struct device *device, enum device_op op, void *buffer, uint64_t size_bytes,
                    uint64_t offset)
{
    struct beneath *beneath = beneath_of(device);
    int result = 0;

    for (uint64_t done = 0; done < size_bytes && !result; done += beneath->piece_bytes) {
        uint32_t piece_bytes = (uint32_t)min_u64(size_bytes - done, beneath->piece_bytes);
        uint8_t *at = (uint8_t *)buffer + done;
        nbdkit_next *next = take_turn(beneath);
        int err = 0;
        result = op == DEVICE_OP_READ ? next->pread(next, at, piece_bytes, offset + done, 0, &err)
                                      : next->pwrite(next, at, piece_bytes, offset + done, 0, &err);
        result = end_turn(beneath, result, &err);
    }
    return result;
}

static int trim_sectors(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct beneath *beneath = beneath_of(device);
    int result = 0;

    (void)flags;
    for (uint64_t done = 0; done < size_bytes && !result; done += beneath->piece_bytes) {
        uint32_t piece_bytes = (uint32_t)min_u64(size_bytes - done, beneath->piece_bytes);
        nbdkit_next *next = take_turn(beneath);
        int err = 0;
        result = end_turn(beneath, next->trim(next, piece_bytes, offset + done, 0, &err), &err);
    }
    return result;
}

static int zero_sectors(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct beneath *beneath = beneath_of(device);
    uint32_t nbd_flags = (flags & ZERO_MAY_TRIM ? NBDKIT_FLAG_MAY_TRIM : 0U) |
                         (flags & ZERO_FAST ? NBDKIT_FLAG_FAST_ZERO : 0U);
    int result = 0;

    for (uint64_t done = 0; done < size_bytes && !result; done += beneath->piece_bytes) {
        uint32_t piece_bytes = (uint32_t)min_u64(size_bytes - done, beneath->piece_bytes);
        nbdkit_next *next = take_turn(beneath);
        int err = 0;
        result =
            end_turn(beneath, next->zero(next, piece_bytes, offset + done, nbd_flags, &err), &err);
        /* Once something has changed, it is too late to decline. */
        nbd_flags &= ~(uint32_t)NBDKIT_FLAG_FAST_ZERO;
    }
    return result;
}

static int beneath_read(struct device *device, void *buffer, uint64_t size_bytes, uint64_t offset)
{
    return aligner_read(&beneath_of(device)->aligner, buffer, size_bytes, offset);
}

static int beneath_write(struct device *device, const void *buffer, uint64_t size_bytes,
                         uint64_t offset)
{
    return aligner_write(&beneath_of(device)->aligner, buffer, size_bytes, offset);
}

static int beneath_flush(struct device *device)
{
    struct beneath *beneath = beneath_of(device);
    if (!beneath->can_flush || device->read_only)
        return 0;
    nbdkit_next *next = take_turn(beneath);
    int err = 0;
    return end_turn(beneath, next->flush(next, 0, &err), &err);
}

static int beneath_trim(struct device *device, uint64_t size_bytes, uint64_t offset)
{
    struct beneath *beneath = beneath_of(device);
    return beneath->can_trim ? aligner_trim(&beneath->aligner, trim_sectors, size_bytes, offset)
                             : -ENOTSUP;
}

static int beneath_zero(struct device *device, uint64_t size_bytes, uint64_t offset, uint32_t flags)
{
    struct beneath *beneath = beneath_of(device);
    if (!beneath->can_zero || (flags & ZERO_FAST && !beneath->can_fast_zero))
        return -ENOTSUP;
    return aligner_zero(&beneath->aligner, zero_sectors, size_bytes, offset, flags);
}

static void visit_extents(const struct nbdkit_extents *extents, extent_visitor *visit,
                          void *context)
{
    for (size_t i = 0; i < nbdkit_extents_count(extents); i++) {
        struct nbdkit_extent extent = nbdkit_get_extent(extents, i);
        uint32_t flags = (extent.type & NBDKIT_EXTENT_HOLE ? EXTENT_HOLE : 0U) |
                         (extent.type & NBDKIT_EXTENT_ZERO ? EXTENT_ZERO : 0U);
        if (!visit(context, extent.offset, extent.length, flags))
            return;
    }
}

static int beneath_extents(struct device *device, uint64_t size_bytes, uint64_t offset,
                           extent_visitor *visit, void *context)
{
    struct beneath *beneath = beneath_of(device);
    if (!beneath->can_extents)
        return -ENOTSUP;

    /* The list clips what it is given to its own range. */
    uint64_t end = offset + min_u64(size_bytes, LARGEST_QUERY_BYTES);
    struct nbdkit_extents *extents = nbdkit_extents_new(offset, end);
    if (!extents)
        return -ENOMEM;
    uint64_t first = round_down(offset, beneath->aligner.sector_bytes);
    uint32_t asked_bytes = (uint32_t)(round_up(end, beneath->aligner.sector_bytes) - first);
    nbdkit_next *next = take_turn(beneath);
    int err = 0;
    int result = end_turn(beneath, next->extents(next, asked_bytes, first, 0, extents, &err), &err);

    if (!result && !nbdkit_extents_count(extents))
        result = -ENOTSUP;
    if (!result)
        visit_extents(extents, visit, context);
    nbdkit_extents_free(extents);
    return result;
}

static void beneath_identify(struct device *device, struct device_identity *identity)
{
    const struct beneath_request *request = &beneath_of(device)->request;

    if (request->origin)
        *identity = device_identify(request->origin);
    else if (request->address_hash)
        *identity = (struct device_identity){.kind = IDENTITY_ADDRESS, .id = request->address_hash};
    if (identity->kind != IDENTITY_NONE)
        identity->id ^= request->window_hash;
}

static void close_context(nbdkit_next *next)
{
    next->finalize(next);
    nbdkit_next_context_close(next);
}

static void beneath_close(struct device *device)
{
    struct beneath *beneath = beneath_of(device);
    close_context(beneath->next);
    aligner_destroy(&beneath->aligner);
    free(beneath);
}

static const struct device_ops beneath_ops = {
    .read = beneath_read,
    .write = beneath_write,
    .flush = beneath_flush,
    .trim = beneath_trim,
    .zero = beneath_zero,
    .extents = beneath_extents,
    .identify = beneath_identify,
    .close = beneath_close,
};

/* nbdkit needs every question asked once before the first request. */
static bool learn_abilities(struct beneath *beneath)
{
    nbdkit_next *next = beneath->next;
    int64_t size_bytes = next->prepare(next) == -1 ? -1 : next->get_size(next);
    uint32_t minimum, preferred, maximum;

    if (size_bytes < 0 || next->block_size(next, &minimum, &preferred, &maximum) == -1)
        return false;
    int write = next->can_write(next);
    int flush = next->can_flush(next);
    int trim = next->can_trim(next);
    int zero = next->can_zero(next);
    int fast_zero = next->can_fast_zero(next);
    int extents = next->can_extents(next);
    if ((write | flush | trim | zero | fast_zero | extents) < 0 || next->can_fua(next) < 0 ||
        next->can_cache(next) < 0 || next->can_multi_conn(next) < 0 ||
        next->is_rotational(next) < 0)
        return false;

    uint64_t sector_bytes = minimum && (uint64_t)size_bytes % minimum == 0 ? minimum : 1;
    beneath->device.size_bytes = (uint64_t)size_bytes;
    beneath->device.read_only = beneath->request.read_only || !write;
    beneath->piece_bytes = max_u64(
        round_down(min_u64(maximum ? maximum : UINT32_MAX, LARGEST_PIECE_BYTES), sector_bytes),
        sector_bytes);
    beneath->can_flush = flush;
    beneath->can_trim = trim;
    beneath->can_zero = zero == NBDKIT_ZERO_NATIVE;
    beneath->can_fast_zero = fast_zero;
    beneath->can_extents = extents;
    aligner_init(&beneath->aligner, &beneath->device, transfer, sector_bytes);
    return true;
}

int beneath_open(nbdkit_backend *backend, const struct beneath_request *request,
                 struct device **device, struct error *error)
{
    const struct device *origin = request->origin;
    struct beneath *beneath = malloc(sizeof(*beneath));
    if (!beneath)
        return error_set(error, ENOMEM, "out of memory");
    *beneath = (struct beneath){
        .device = {.ops = &beneath_ops,
                   .path = request->path,
                   .stripe_bytes = origin && !request->window_hash ? origin->stripe_bytes : 0,
                   .remote = !origin || origin->remote,
                   .is_file = origin && origin->is_file},
        .next = nbdkit_next_context_open(backend, request->read_only, "", true),
        .request = *request,
        .turn = PTHREAD_MUTEX_INITIALIZER,
    };

    if (beneath->next && learn_abilities(beneath)) {
        *device = &beneath->device;
        return 0;
    }
    if (beneath->next)
        close_context(beneath->next);
    free(beneath);
    return error_set(error, EIO, "nbdkit cannot open %s; its own message says why", request->path);
}
