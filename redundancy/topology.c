#include "redundancy/topology.h"

uint32_t topology_count_domains(const struct topology *topology, member_set members)
{
    uint32_t count = 0;
    for (; members; count++)
        members &= ~topology->domain[__builtin_ctz(members)];
    return count;
}

uint64_t topology_count_chunks(const struct topology *topology, member_set members)
{
    uint64_t chunks = 0;
    EACH_MEMBER (member, members)
        chunks += topology->chunks[member];
    return chunks;
}

member_set topology_doubted(const struct topology *topology, uint64_t round)
{
    member_set doubted = 0;
    EACH_MEMBER (member, topology->readable) {
        if (round > topology->doubt_after_round[member] &&
            round <= topology->doubt_until_round[member])
            doubted |= member_bit(member);
    }
    return doubted;
}

struct protection protection_reduce(struct protection wanted, uint32_t ssd_domains,
                                    uint32_t all_domains)
{
    if (!wanted.parity)
        return (struct protection){(uint8_t)max_u32(min_u32(wanted.copies, all_domains), 1), 0};
    /* Parity lives on SSDs only, so where the log makes the difference, copies do more. */
    if (wanted.parity >= ssd_domains && all_domains > ssd_domains)
        return (struct protection){(uint8_t)all_domains, 0};
    return (struct protection){1, (uint8_t)min_u32(wanted.parity, max_u32(ssd_domains, 1) - 1)};
}

struct protection topology_protection(const struct topology *topology, struct protection wanted,
                                      enum data_class data_class)
{
    uint32_t ssd_domains = topology_count_domains(topology, topology_ssds(topology));
    uint32_t all_domains = topology_count_domains(topology, topology->placeable);
    return protection_reduce(wanted, ssd_domains,
                             data_class <= CLASS_DIRTY ? all_domains : ssd_domains);
}

/* No domain holds more than one copy of a chunk, so none contributes more than `data_chunks`. */
static bool copies_fit(const struct topology *topology, uint32_t copies, uint64_t data_chunks)
{
    uint64_t room = 0;
    for (member_set rest = topology->placeable; rest;) {
        member_set domain = topology->domain[__builtin_ctz(rest)] & rest;
        room += min_u64(topology_count_chunks(topology, domain), data_chunks);
        rest &= ~domain;
    }
    return room >= copies * data_chunks;
}

uint64_t topology_capacity_chunks(const struct topology *topology, uint32_t copies)
{
    uint64_t low = 0;
    uint64_t high = topology_count_chunks(topology, topology_ssds(topology));
    while (low < high) {
        uint64_t middle = high - (high - low) / 2;
        if (copies_fit(topology, copies, middle))
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}
