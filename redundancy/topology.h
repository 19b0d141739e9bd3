/* A topology is the array's members at one moment: who can be read, who takes new chunks, and who
 * would fail together. Sets of members are bit masks. */
#pragma once

#include "redundancy/superblock.h"

typedef uint32_t member_set;

/* Runs the statement for each `member` in a set. */
#define EACH_MEMBER(member, set)                                                                   \
    for (uint32_t member##_rest = (set), member;                                                   \
         member##_rest && (member = (uint32_t)__builtin_ctz(member##_rest), true);                 \
         member##_rest &= member##_rest - 1)

static inline member_set member_bit(uint32_t member)
{
    return UINT32_C(1) << member;
}

struct topology {
    uint64_t version;
    member_set readable; /* joining, online or leaving; these also take the journal */
    member_set sources;  /* see array_sources() */
    member_set joining;
    member_set placeable; /* online */
    member_set leaving;
    member_set out;
    member_set awaited; /* out, but remote and so likely to return */
    member_set filling;
    member_set log;
    member_set domain[MAX_MEMBERS]; /* each member's failure domain, itself included */
    uint32_t chunks[MAX_MEMBERS];
    uint64_t doubt_after_round[MAX_MEMBERS];
    uint64_t doubt_until_round[MAX_MEMBERS];
};

static inline member_set topology_ssds(const struct topology *topology)
{
    return topology->placeable & ~topology->log;
}

uint32_t topology_count_domains(const struct topology *topology, member_set members);
uint64_t topology_count_chunks(const struct topology *topology, member_set members);
/* The members that may lack what was written in a round. */
member_set topology_doubted(const struct topology *topology, uint64_t round);

/* A setting, reduced to what `domains` failure domains allow. A log counts in `all_domains`. */
struct protection protection_reduce(struct protection wanted, uint32_t ssd_domains,
                                    uint32_t all_domains);
/* What the array can give a class now. */
struct protection topology_protection(const struct topology *topology, struct protection wanted,
                                      enum data_class data_class);
/* How many chunks of data fit when each has `copies` copies in different domains. */
uint64_t topology_capacity_chunks(const struct topology *topology, uint32_t copies);
