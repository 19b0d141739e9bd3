/* A shelf in memory that keeps its promises and nothing more: a power cut takes it back to any
 * instant since its last commit.
 */
#pragma once

#include "cache-core/shelf.h"
#include "tests/sim/host.h"

struct shelf_page {
    uint32_t number;
    uint8_t *bytes; /* NULL, in the list of changes: the page was not there before */
    bool lost;
};

struct fake_shelf {
    struct shelf shelf;
    struct host *host;
    uint64_t epoch;
    uint64_t budget_pages;
    bool full; /* puts fail */
    bool gone; /* everything fails */
    bool endangered;
    uint64_t most_pages;
    uint64_t commits;

    struct shelf_page *pages;
    size_t page_count;
    struct shelf_page *undo; /* what the uncommitted changes replaced, oldest first */
    size_t undo_count;
    uint64_t changes;
    uint32_t busy[64]; /* the pages that calls are using */
    size_t busy_count;
};

void fake_shelf_init(struct fake_shelf *shelf, struct host *host, uint64_t budget_pages);
void fake_shelf_cut_power(struct fake_shelf *shelf);
/* Forgets every page, as a new array would. Also frees the memory. */
void fake_shelf_erase(struct fake_shelf *shelf);
