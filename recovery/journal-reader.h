/* Reading the journal back, taking each page from whichever member has it intact. */
#pragma once

#include "cache-core/journal/journal.h"
#include "common/bytes.h"

struct journal_reader;

/* With `compare`, it reads every member's copy of each page, to count the bad ones. */
struct journal_reader *journal_reader_create(const struct journal *journal, bool compare);
void journal_reader_free(struct journal_reader *reader);

struct found_round {
    uint64_t number;
    uint64_t end_page;
    struct decoder records; /* good until the next call */
    bool unreadable; /* if it was not found: no member that should have a page would give it */
};

/* Returns false unless a whole round begins at this page. */
bool journal_read_round(struct journal_reader *reader, uint64_t page, struct found_round *round);

/* Looks past a page for one of a round after `round`, which would prove that `round` was complete
 * once. It checks each of the next few hundred pages, and ever fewer of those beyond. */
bool journal_find_later(struct journal_reader *reader, uint64_t page, uint64_t round);

/* The members that should have this page, and do not. */
member_set journal_find_lacking(struct journal_reader *reader, uint64_t page);

/* How many copies of pages were wrong where another was right. */
uint64_t journal_reader_bad_copies(const struct journal_reader *reader);
