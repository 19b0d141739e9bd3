#include "service/export.h"

#include <errno.h>
#include <stdatomic.h>
#include <string.h>

#include "common/log.h"
#include "common/units.h"

struct request {
    struct export *export;
    uint32_t shard;
    uint32_t failures_aside; /* as it began */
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

static bool begin(struct request *request, struct export *export)
{
    *request = (struct request){export, current_shard(), export->failures_aside,
                                runtime_now_ns(runtime_system())};
    if (gate_enter(export->gate, request->shard))
        return true;
    gate_turn_away(export->gate);
    return false;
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

int export_flush_aside(struct export *export)
{
    export->flushes_aside++;
    export->flushes++;
    uint32_t number = ++export->flushes_begun;
    /* Another flush may have cleared the mark, and not have reached the device yet. */
    bool had_unflushed = atomic_exchange(&export->has_unflushed, false) || export->flushes > 1;
    int err = device_flush(export->device);
    if (err)
        export->failures_aside++;
    /* A later flush may have cleared the mark of a change that ended meanwhile. */
    if (err && (had_unflushed || export->has_unflushed || export->flushes_begun != number))
        export->debt |= 1;
    export->flushes--;
    export->flushes_aside--;
    return err;
}

/* Every flush that overlaps the one that pays a debt fails with it. */
static int flush_for_client(struct export *export)
{
    if (export->cached)
        return device_flush(export->device);

    uint32_t debt_before = export->debt;
    export->flushes++;
    export->flushes_begun++;
    export->has_unflushed = false;
    int err = device_flush(export->device);
    export->flushes--;

    /* One of those may have taken the error, and not have noted it yet. */
    while (export->flushes_aside)
        runtime_sleep(runtime_system(), NS_PER_MS);
    uint32_t debt = export->debt;
    bool owed = debt % 2 || debt != debt_before;
    if (debt % 2)
        atomic_compare_exchange_strong(&export->debt, &debt, debt + 1);
    return !err && owed ? -EIO : err;
}

/* Follows a write, a trim or a zero that gave `err`. */
static int finish_change(const struct request *request, bool fua, int err)
{
    struct export *export = request->export;

    if (!export->cached && !export->has_unflushed)
        export->has_unflushed = true;
    /* A flush that failed meanwhile saw no mark, but may have met the loss of this very change. */
    if (!export->cached && export->failures_aside != request->failures_aside)
        export->debt |= 1;
    return err || !(fua || export->always_fua) ? err : flush_for_client(export);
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
