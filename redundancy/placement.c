#include "redundancy/placement.h"

#include <errno.h>

#include "redundancy/chunks.h"

uint64_t placement_key(uint64_t serial, uint32_t strip)
{
    return serial * (MAX_STRIPS + MAX_PARITY) + strip;
}

static member_set whole_domains(const struct topology *topology, member_set members)
{
    member_set domains = 0;
    EACH_MEMBER (member, members)
        domains |= topology->domain[member];
    return domains;
}

static chunk_ref take(const struct placer *placer, uint32_t strip, member_set members)
{
    if (placer->dry_run)
        return members ? make_chunk((uint32_t)__builtin_ctz(members), MAX_MEMBER_CHUNKS - 1)
                       : NO_CHUNK;

    uint64_t key = placement_key(placer->serial, strip);
    chunk_ref chunk = chunks_take(placer->array, key, members, placer->comfort);
    return chunk != NO_CHUNK ? chunk : chunks_take(placer->array, key, members, placer->reserve);
}

/* Where a strip that is on `held` may have another copy. */
static member_set members_for_copy(const struct placer *placer, member_set held)
{
    const struct topology *topology = placer->topology;
    member_set allowed = topology->placeable & ~whole_domains(topology, held);
    bool needs_ssd = !(held & ~topology->log) && topology_ssds(topology);

    return placer->use_log && !needs_ssd ? allowed : allowed & ~topology->log;
}

int placement_fill_copies(const struct placer *placer, struct layout *draft, uint32_t strip,
                          uint32_t copies)
{
    while (draft->copies[strip] < copies) {
        member_set held = layout_strip_members(draft, strip);
        member_set allowed = members_for_copy(placer, held);
        if (!allowed && held)
            return 0;

        chunk_ref chunk = take(placer, strip, allowed);
        if (chunk == NO_CHUNK)
            return -ENOSPC;
        layout_add_copy(draft, strip, chunk);
    }
    return 0;
}

int placement_add_strip(const struct placer *placer, struct layout *draft, uint32_t copies)
{
    const struct topology *topology = placer->topology;
    uint32_t strip = draft->strips;
    member_set firsts = 0;

    for (uint32_t i = 0; i < strip; i++) {
        if (draft->copies[i])
            firsts |= member_bit(chunk_member(draft->chunks[0][i]));
    }
    chunk_ref first =
        take(placer, strip, topology_ssds(topology) & ~whole_domains(topology, firsts));
    if (first == NO_CHUNK)
        return -ENOSPC;

    layout_add_copy(draft, strip, first);
    int err = placement_fill_copies(placer, draft, strip, copies);
    if (!err)
        draft->strips++;
    while (err && draft->copies[strip])
        chunks_give_back(placer->array, draft->chunks[--draft->copies[strip]][strip]);
    return err;
}

/* The strip's first `count` copies among `members`, in different domains. */
static member_set choose_copies(const struct topology *topology, const struct layout *layout,
                                uint32_t strip, member_set members, uint32_t count)
{
    member_set chosen = 0;
    for (uint32_t copy = 0; copy < layout->copies[strip] && count; copy++) {
        uint32_t member = chunk_member(layout->chunks[copy][strip]);
        if (members & member_bit(member)) {
            chosen |= member_bit(member);
            members &= ~topology->domain[member];
            count--;
        }
    }
    return chosen;
}

static int reshape_mirror(const struct placer *placer, struct layout *draft, uint32_t strip,
                          uint32_t copies)
{
    const struct topology *topology = placer->topology;
    member_set ssds = topology_ssds(topology);
    member_set kept = choose_copies(topology, draft, strip, ssds, 1);

    /* One copy must be on an SSD, to serve reads. */
    member_set others =
        (placer->use_log ? topology->placeable : ssds) & ~whole_domains(topology, kept);
    kept |= choose_copies(topology, draft, strip, others, ssds ? copies - 1 : copies);
    if (!kept && !ssds)
        return 0;

    /* Making a copy shows that the strip can be read. Until then an absent one may be the only good
     * one, and it spares its member a rebuild if that returns. */
    bool is_short = (uint32_t)__builtin_popcount(kept) < copies;
    if (kept && !(is_short && members_for_copy(placer, kept))) {
        layout_keep_copies(draft, strip, kept | topology->out);
        return 0;
    }
    layout_keep_copies(draft, strip, kept);
    return placement_fill_copies(placer, draft, strip, copies);
}

static int top_up_mirror(const struct placer *placer, struct layout *draft, uint32_t strip,
                         uint32_t copies)
{
    layout_keep_copies(draft, strip, placer->topology->readable | placer->topology->out);
    return placement_fill_copies(placer, draft, strip, copies);
}

static int reshape_parity(const struct placer *placer, struct layout *draft, uint32_t parity)
{
    const struct topology *topology = placer->topology;
    member_set free = topology_ssds(topology);

    for (uint32_t strip = 0; strip < draft->strips; strip++) {
        member_set kept = choose_copies(topology, draft, strip, free, 1);
        layout_keep_copies(draft, strip, kept);
        free &= ~whole_domains(topology, kept);
    }
    for (uint32_t i = 0; i < parity; i++) {
        chunk_ref chunk = i < draft->parity ? draft->parity_chunks[i] : NO_CHUNK;
        bool stays = chunk != NO_CHUNK && (free & member_bit(chunk_member(chunk)));
        draft->parity_chunks[i] = stays ? chunk : NO_CHUNK;
        if (stays)
            free &= ~topology->domain[chunk_member(chunk)];
    }
    draft->parity = (uint8_t)parity;

    for (uint32_t i = 0; i < draft->strips + parity; i++) {
        bool is_strip = i < draft->strips;
        if (is_strip ? draft->copies[i] > 0 : draft->parity_chunks[i - draft->strips] != NO_CHUNK)
            continue;
        chunk_ref chunk = take(placer, i, free);
        if (chunk == NO_CHUNK)
            return -ENOSPC;
        free &= ~topology->domain[chunk_member(chunk)];
        if (is_strip)
            layout_add_copy(draft, i, chunk);
        else
            draft->parity_chunks[i - draft->strips] = chunk;
    }
    return 0;
}

/* Parity may still bring back a lost block, or a strip that cannot be read. */
static bool must_keep_parity(const struct placer *placer, member_set members, uint32_t unreadable)
{
    const struct topology *topology = placer->topology;

    if (!placer->lost_strips)
        return unreadable && (members & topology->out);
    /* Only a chunk that is gone for good is worth making anew without the lost block. */
    return (members & (topology->out | topology->leaving)) || !(members & ~topology->readable);
}

int placement_reshape(const struct placer *placer, struct layout *draft,
                      struct protection protection, uint32_t live_strips)
{
    const struct topology *topology = placer->topology;
    uint32_t unreadable = 0;

    for (uint32_t strip = 0; strip < draft->strips; strip++) {
        if ((live_strips >> strip & 1) &&
            layout_strip_tolerance(draft, strip, topology->readable) < 0)
            unreadable |= 1U << strip;
    }
    if (draft->parity && must_keep_parity(placer, layout_members(draft), unreadable))
        return 0;
    if (protection.parity && !unreadable && (draft->parity || !placer->lost_strips))
        return reshape_parity(placer, draft, protection.parity);

    uint32_t copies = protection.copies + protection.parity;
    draft->parity = 0;
    for (uint32_t strip = 0; strip < draft->strips; strip++) {
        int err = 0;
        if (unreadable >> strip & 1)
            continue;
        if (!(live_strips >> strip & 1))
            layout_keep_copies(draft, strip, 0);
        else if (placer->lost_strips >> strip & 1)
            err = top_up_mirror(placer, draft, strip, copies);
        else
            err = reshape_mirror(placer, draft, strip, copies);
        if (err)
            return err;
    }
    return 0;
}

void placement_undo(struct array *array, const struct layout *draft, const struct layout *old)
{
    chunk_ref chunks[MAX_LAYOUT_CHUNKS];
    for (size_t i = layout_list_chunks(draft, chunks); i > 0; i--) {
        if (!old || !layout_has_chunk(old, chunks[i - 1]))
            chunks_give_back(array, chunks[i - 1]);
    }
}
