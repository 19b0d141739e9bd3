#include "service/export.h"

#include <errno.h>
#include <stdatomic.h>
#include <string.h>

#include "common/log.h"
#include "common/units.h"

struct request {
    struct export *export;
    uint32_t shard;
    uint32_t losses; /* as it began */
    uint64_t start_ns;
};

/* nbdkit turns most other codes into EINVAL, which would blame the client. */
static int nbd_errno(int err)
{
    switch (-err) {
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
        return ENOSPC;
    case EPERM:
    case EROFS:
        return EPERM;
    case ENOMEM:
        return ENOMEM;
    default:
        return EIO;
    }
}

void export_init(struct export *export)
{
    flush_watch_init(&export->flushes);
}

void export_destroy(struct export *export)
{
    flush_watch_destroy(&export->flushes);
}

static uint32_t count_losses(const struct export *export)
{
    return export->cached ? engine_volume_losses(export->cached) : export->losses;
}

static bool begin(struct request *request, struct export *export)
{
    *request = (struct request){
        .export = export, .shard = current_shard(), .start_ns = runtime_now_ns(runtime_system())};
    if (!gate_enter(export->gate, request->shard)) {
        gate_turn_away(export->gate);
        return false;
    }
    request->losses = count_losses(export);
    return true;
}

static int leave(const struct request *request, int err)
{
    static struct log_limit limit;
    struct export *export = request->export;
    bool stopping = export->gate->closed;

    /* The cache reports its own failures. */
    if (err && !stopping && export->meter && !export->cached &&
        log_limit_allows(&limit, request->start_ns))
        log_line(LOG_LEVEL_ERROR, "a request to %s failed: %s", export->device->path,
                 strerror(-err));
    gate_leave(export->gate, request->shard);
    if (!stopping)
        return err ? nbd_errno(err) : 0;
    /* The stop may be why it failed, or may have missed what it wrote. The client will resend. */
    gate_turn_away(export->gate);
    return ESHUTDOWN;
}

static int end(const struct request *request, enum request_kind kind, uint32_t size_bytes, int err)
{
    struct meter *meter = request->export->meter;
    if (meter)
        meter_record(meter, request->shard, kind, size_bytes,
                     runtime_now_ns(runtime_system()) - request->start_ns, err != 0);
    return leave(request, err);
}

/* Fails too if a flush beside it does, by which time that one has noted its loss. */
static int flush_uncached(struct export *export, bool for_client)
{
    struct flush_ticket ticket;

    flush_watch_begin(&export->flushes, &ticket);
    uint64_t changes = export->changes;
    int err = device_flush(export->device);
    if (err)
        export->losses++;
    if (err && !for_client && export->changes != export->settled_changes)
        export->debt |= 1;
    flush_watch_end(&export->flushes, &ticket, err);

    err = flush_watch_verdict(&export->flushes, &ticket);
    if (!err || for_client)
        export->settled_changes = changes;
    return err;
}

int export_flush_aside(struct export *export)
{
    return flush_uncached(export, false);
}

/* Every flush that overlaps the one that pays a debt fails with it. */
static int flush_for_client(struct export *export)
{
    if (export->cached)
        return device_flush(export->device);

    uint32_t debt_before = export->debt;
    int err = flush_uncached(export, true);
    uint32_t debt = export->debt;
    bool owed = debt % 2 || debt != debt_before;
    if (debt % 2)
        atomic_compare_exchange_strong(&export->debt, &debt, debt + 1);
    return !err && owed ? -EIO : err;
}

/* Follows a write, a trim or a zero that gave `err`. A flush that has failed since it began may
 * have met the loss of this very change. */
static int finish_change(const struct request *request, bool fua, int err)
{
    struct export *export = request->export;

    if (!export->cached) {
        export->changes++;
        if (export->losses != request->losses)
            export->debt |= 1;
    }
    if (err || !(fua || export->always_fua))
        return err;
    err = flush_for_client(export);
    return !err && count_losses(export) != request->losses ? -EIO : err;
}

int export_read(struct export *export, void *buffer, uint32_t size_bytes, uint64_t offset)
{
    struct request request;
    if (!begin(&request, export))
        return ESHUTDOWN;
    int err = device_read(export->device, buffer, size_bytes, offset);
    return end(&request, REQUEST_READ, size_bytes, err);
}

int export_write(struct export *export, const void *buffer, uint32_t size_bytes, uint64_t offset,
                 bool fua)
{
    struct request request;
    if (!begin(&request, export))
        return ESHUTDOWN;
    int err = device_write(export->device, buffer, size_bytes, offset);
    return end(&request, REQUEST_WRITE, size_bytes, finish_change(&request, fua, err));
}

int export_flush(struct export *export)
{
    struct request request;
    if (!begin(&request, export))
        return ESHUTDOWN;
    return end(&request, REQUEST_FLUSH, 0, flush_for_client(export));
}

int export_trim(struct export *export, uint32_t size_bytes, uint64_t offset, bool fua)
{
    struct request request;
    if (!begin(&request, export))
        return ESHUTDOWN;
    int err = device_trim(export->device, size_bytes, offset);
    return end(&request, REQUEST_TRIM, size_bytes, finish_change(&request, fua, err));
}

int export_zero(struct export *export, uint32_t size_bytes, uint64_t offset, uint32_t flags,
                bool fua)
{
    struct request request;
    if (!begin(&request, export))
        return ESHUTDOWN;
    int err = device_zero(export->device, size_bytes, offset, flags);
    if (err == -ENOTSUP && flags & ZERO_FAST) {
        leave(&request, 0);
        return ENOTSUP;
    }
    return end(&request, REQUEST_ZERO, size_bytes, finish_change(&request, fua, err));
}

int export_extents(struct export *export, uint32_t size_bytes, uint64_t offset,
                   extent_visitor *visit, void *context)
{
    struct request request;
    if (!begin(&request, export))
        return ESHUTDOWN;
    return leave(&request, device_extents(export->device, size_bytes, offset, visit, context));
}

int export_prefetch(struct export *export, uint32_t size_bytes, uint64_t offset)
{
    struct request request;
    if (!begin(&request, export))
        return ESHUTDOWN;
    return leave(&request, engine_prefetch(export->cached, size_bytes, offset));
}
