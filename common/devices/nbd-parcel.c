#include "common/devices/nbd-parcel.h"

#include <stdlib.h>
#include <string.h>

#include "common/units.h"

static size_t buffer_bytes(const struct nbd_command *command)
{
    if (!command->buffer)
        return 0;
    return command->verb == VERB_EXTENTS ? sizeof(struct nbd_extents) : command->size_bytes;
}

struct nbd_parcel *nbd_parcel_pack(const struct nbd_command *command)
{
    struct nbd_parcel *parcel = calloc(1, sizeof(*parcel));
    if (!parcel)
        return NULL;

    parcel->command = *command;
    if (!command->buffer)
        return parcel;
    /* A round's writes take tens of MiB, and any thread may lead the next. */
    parcel->copy = command->verb == VERB_WRITE ? scratch_take_shared(buffer_bytes(command))
                                               : scratch_take(buffer_bytes(command));
    if (!parcel->copy.bytes) {
        free(parcel);
        return NULL;
    }
    parcel->command.buffer = parcel->copy.bytes;
    if (command->verb != VERB_READ)
        memcpy(parcel->copy.bytes, command->buffer, buffer_bytes(command));
    return parcel;
}

void nbd_parcel_unpack(const struct nbd_parcel *parcel, const struct nbd_command *command)
{
    if (command->verb == VERB_READ || command->verb == VERB_EXTENTS)
        memcpy(command->buffer, parcel->copy.bytes, buffer_bytes(command));
}

void nbd_parcel_free(struct nbd_parcel *parcel)
{
    if (!parcel)
        return;
    /* Without a flight, the copy is another thread's, and would pile up in this one's store. */
    if (parcel->flight && parcel->command.verb != VERB_WRITE)
        scratch_give_back(&parcel->copy);
    else
        scratch_give_back_shared(&parcel->copy);
    free(parcel);
}

bool nbd_parcel_is_change(const struct nbd_parcel *parcel)
{
    enum nbd_verb verb = parcel->command.verb;
    return verb == VERB_WRITE || verb == VERB_TRIM || verb == VERB_ZERO;
}

bool nbd_parcel_is_supported(const struct nbd_parcel *parcel, const struct nbd_export *export)
{
    const struct nbd_command *command = &parcel->command;

    if (command->verb == VERB_ZERO)
        return command->flags & ZERO_FAST ? export->can_fast_zero : export->can_zero;
    if (command->verb == VERB_TRIM)
        return export->can_trim;
    return command->verb != VERB_EXTENTS || export->can_extents;
}

static int on_extents(void *context, const char *name, uint64_t offset, uint32_t *entries,
                      size_t count, int *error)
{
    struct nbd_extents *extents = context;

    (void)name, (void)offset, (void)error;
    extents->count = min_u64(count / 2, MAX_NBD_EXTENTS);
    for (size_t i = 0; i < extents->count; i++) {
        extents->entries[i].size_bytes = entries[2 * i];
        extents->entries[i].state = entries[2 * i + 1];
    }
    return 0;
}

int64_t nbd_parcel_send(struct nbd_parcel *parcel, struct nbd_handle *handle,
                        const struct nbd_export *export, int (*on_reply)(void *parcel, int *error))
{
    const struct nbd_command *command = &parcel->command;
    nbd_completion_callback reply = {.callback = on_reply, .user_data = parcel};
    nbd_extent_callback extents = {.callback = on_extents, .user_data = command->buffer};
    uint64_t size_bytes = command->size_bytes;
    uint32_t flags = !export->can_flush && export->can_fua ? LIBNBD_CMD_FLAG_FUA : 0;

    switch (command->verb) {
    case VERB_READ:
        return nbd_aio_pread(handle, command->buffer, size_bytes, command->offset, reply, 0);
    case VERB_WRITE:
        return nbd_aio_pwrite(handle, command->buffer, size_bytes, command->offset, reply, flags);
    case VERB_TRIM:
        return nbd_aio_trim(handle, size_bytes, command->offset, reply, flags);
    case VERB_ZERO:
        flags |= command->flags & ZERO_MAY_TRIM ? 0 : LIBNBD_CMD_FLAG_NO_HOLE;
        flags |= command->flags & ZERO_FAST ? LIBNBD_CMD_FLAG_FAST_ZERO : 0;
        return nbd_aio_zero(handle, size_bytes, command->offset, reply, flags);
    case VERB_EXTENTS:
        return nbd_aio_block_status(handle, size_bytes, command->offset, extents, reply, 0);
    case VERB_FLUSH:
        break;
    }
    /* A server that cannot flush claims to have no cache. */
    if (!export->can_flush)
        return on_reply(parcel, &(int){0});
    return nbd_aio_flush(handle, reply, 0);
}
