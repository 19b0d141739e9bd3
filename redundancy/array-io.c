/* Requests to the members, and what their failures mean. */
#include <errno.h>
#include <stdatomic.h>

#include "redundancy/array-internal.h"

enum {
    WAVE_REQUESTS = 64
};

struct array_io array_chunk_io(const struct array *array, enum device_op op, chunk_ref chunk,
                               uint32_t first_block, uint32_t blocks, void *buffer)
{
    uint64_t offset = JOURNAL_OFFSET + array->shape.journal_bytes +
                      chunk % MAX_MEMBER_CHUNKS * array->shape.chunk_bytes;
    return (struct array_io){chunk_member(chunk),
                             op,
                             buffer,
                             blocks * BLOCK_BYTES,
                             offset + first_block * BLOCK_BYTES,
                             0};
}

struct device *array_hold(struct array *array, uint32_t member, enum device_op op)
{
    array->members[member].in_flight++;
    if ((op == DEVICE_OP_READ ? array_sources(array) : array->readable) & member_bit(member))
        return array->members[member].device;
    array_let_go(array, member);
    return NULL;
}

void array_let_go(struct array *array, uint32_t member)
{
    array->members[member].in_flight--;
}

static void count_io(struct array *array, const struct array_io *io)
{
    struct member *member = &array->members[io->member];

    if (io->result) {
        member->io_errors++;
    } else if (io->op == DEVICE_OP_READ) {
        member->reads++;
        member->read_bytes += io->size_bytes;
    } else if (io->op == DEVICE_OP_WRITE) {
        member->writes++;
        member->written_bytes += io->size_bytes;
        if (!(array->log & member_bit(io->member)))
            array->written_bytes += io->size_bytes;
    }
}

/* Only lone reads are timed: in a batch, the slowest member sets the time. */
static void run_timed_read(struct array *array, struct member *member,
                           struct device_request *request)
{
    uint64_t start_ns = runtime_now_ns(array->runtime);
    device_run(request, 1);
    uint64_t took_ns = runtime_now_ns(array->runtime) - start_ns;
    uint64_t mean_ns = atomic_load_explicit(&member->read_latency_ns, memory_order_relaxed);
    atomic_store_explicit(&member->read_latency_ns, mean_ns ? (7 * mean_ns + took_ns) / 8 : took_ns,
                          memory_order_relaxed);
}

static void run_wave(struct array *array, struct array_io *ios, size_t count)
{
    struct device_request requests[WAVE_REQUESTS];
    struct array_io *sources[WAVE_REQUESTS];
    size_t used = 0;

    for (struct array_io *io = ios; io < ios + count; io++) {
        struct device *device = array_hold(array, io->member, io->op);
        io->result = -ENODEV;
        if (!device)
            continue;
        requests[used] =
            (struct device_request){device, io->op, io->buffer, io->size_bytes, io->offset, 0};
        sources[used++] = io;
    }

    if (used == 1 && requests[0].op == DEVICE_OP_READ && !requests[0].device->immediate)
        run_timed_read(array, &array->members[sources[0]->member], requests);
    else if (used)
        device_run(requests, used);

    for (size_t i = 0; i < used; i++) {
        sources[i]->result = requests[i].result;
        count_io(array, sources[i]);
        if (requests[i].result == -ETIMEDOUT)
            array_take_out(array, sources[i]->member, "a request timed out");
        array_let_go(array, sources[i]->member);
    }
}

static void run_waves(struct array *array, struct array_io *ios, size_t count)
{
    for (size_t at = 0; at < count; at += WAVE_REQUESTS)
        run_wave(array, ios + at, min_u64(count - at, WAVE_REQUESTS));
}

void array_run(struct array *array, struct array_io *ios, size_t count)
{
    run_waves(array, ios, count);
    for (size_t i = 0; i < count; i++) {
        if (ios[i].result && ios[i].op != DEVICE_OP_READ)
            array_take_out_unwritable(array, ios[i].member, ios[i].result);
    }
}

/* Gives each member's first error in `results`. */
static void flush_after(struct array *array, const struct array_io *ios, size_t count,
                        member_set members, int results[MAX_MEMBERS])
{
    struct array_io flushes[MAX_MEMBERS];
    size_t used = 0;

    EACH_MEMBER (member, members)
        results[member] = 0;
    for (size_t i = 0; i < count; i++) {
        if (ios[i].result && (members & member_bit(ios[i].member)))
            results[ios[i].member] = ios[i].result;
    }
    EACH_MEMBER (member, members)
        flushes[used++] = (struct array_io){.member = member, .op = DEVICE_OP_FLUSH};
    run_wave(array, flushes, used);
    for (size_t i = 0; i < used; i++) {
        if (flushes[i].result)
            results[flushes[i].member] = flushes[i].result;
    }
}

static bool is_remote(struct array *array, uint32_t member)
{
    LOCK_SCOPE(&array->mutex);
    return array->members[member].remote;
}

void array_write_and_flush(struct array *array, struct array_io *ios, size_t count)
{
    member_set members = array->readable;
    int results[MAX_MEMBERS];

    run_waves(array, ios, count);
    flush_after(array, ios, count, members, results);

    EACH_MEMBER (member, members) {
        /* A remote that reconnected has dropped these writes, and can simply have them again. */
        if (results[member] && is_remote(array, member)) {
            array->lapses++;
            for (size_t i = 0; i < count; i++) {
                if (ios[i].member == member)
                    run_wave(array, &ios[i], 1);
            }
            flush_after(array, ios, count, member_bit(member), results);
        }
        if (results[member])
            array_take_out_unwritable(array, member, results[member]);
    }
}

int array_write_round(struct array *array, struct array_io *ios, size_t count)
{
    if (array_lease_due(array, true)) {
        int err = array_renew_lease(array);
        if (err)
            return err;
    }
    array_write_and_flush(array, ios, count);
    if (!array->readable)
        return -ENODEV;
    return array_needs_publish(array) ? array_publish(array) : 0;
}

uint64_t array_lapses(const struct array *array)
{
    return array->lapses;
}

uint64_t array_written_bytes(const struct array *array)
{
    return array->written_bytes;
}

void array_prepare(struct array *array, struct array_io place)
{
    struct device *device = array_hold(array, place.member, DEVICE_OP_WRITE);
    if (!device)
        return;
    device_prepare(device, place.size_bytes, place.offset);
    array_let_go(array, place.member);
}
