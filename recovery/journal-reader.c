#include "recovery/journal-reader.h"

#include <stdlib.h>

enum {
    WINDOW_PAGES = 64,
    DENSE_SEARCH_PAGES = 512,
    READ_ATTEMPTS = 4,
};

struct window {
    uint8_t *pages;
    uint64_t first;
    uint64_t count;
    bool failed; /* its pages must be read one by one */
};

struct journal_reader {
    const struct journal *journal;
    bool compare;
    member_set complete; /* the members that should have every page */
    member_set answered; /* that gave the last page asked for, whatever was in it */
    uint32_t favourite;
    uint64_t bad_copies;
    uint8_t *block;
    uint8_t *records;
    size_t record_limit_bytes;
    struct window windows[MAX_MEMBERS];
};

struct journal_reader *journal_reader_create(const struct journal *journal, bool compare)
{
    struct journal_reader *reader = calloc(1, sizeof(*reader));
    struct topology topology;
    if (!reader)
        return NULL;

    array_topology(journal->array, &topology);
    reader->journal = journal;
    reader->compare = compare;
    reader->complete = topology.readable & ~topology.joining;
    reader->favourite = array_pick_reader(journal->array, reader->complete);
    reader->record_limit_bytes = journal_round_limit_bytes(journal->pages * BLOCK_BYTES);
    reader->records = malloc(reader->record_limit_bytes);
    reader->block = aligned_alloc(BLOCK_BYTES, BLOCK_BYTES);

    bool allocated = reader->records && reader->block;
    EACH_MEMBER (member, topology.readable) {
        reader->windows[member].pages = aligned_alloc(BLOCK_BYTES, WINDOW_PAGES * BLOCK_BYTES);
        allocated = allocated && reader->windows[member].pages;
    }
    if (allocated)
        return reader;
    journal_reader_free(reader);
    return NULL;
}

void journal_reader_free(struct journal_reader *reader)
{
    if (!reader)
        return;
    for (size_t i = 0; i < MAX_MEMBERS; i++)
        free(reader->windows[i].pages);
    free(reader->records);
    free(reader->block);
    free(reader);
}

static bool read_pages(const struct journal *journal, uint32_t member, uint64_t first,
                       uint64_t count, uint8_t *pages)
{
    struct array_io ios[2];
    size_t io_count = journal_ios(journal, member, DEVICE_OP_READ, first, count, pages, ios);
    array_run(journal->array, ios, io_count);
    return !ios[0].result && !ios[io_count - 1].result;
}

static const uint8_t *read_copy(struct journal_reader *reader, uint32_t member, uint64_t page,
                                uint64_t read_ahead, struct page_header *header)
{
    struct window *window = &reader->windows[member];

    if (page - window->first >= window->count) {
        window->first = page;
        window->count = min_u64(read_ahead, reader->journal->pages);
        window->failed = !read_pages(reader->journal, member, page, window->count, window->pages);
    }
    uint8_t *block = window->pages + (page - window->first) * BLOCK_BYTES;
    if (window->failed && !read_pages(reader->journal, member, page, 1, block))
        return NULL;
    reader->answered |= member_bit(member);
    return journal_decode_page(reader->journal, page, block, header, reader->block);
}

static const uint8_t *read_page(struct journal_reader *reader, uint64_t page, uint64_t read_ahead,
                                struct page_header *header)
{
    member_set others = array_readable(reader->journal->array) & ~member_bit(reader->favourite);

    reader->answered = 0;
    const uint8_t *payload = read_copy(reader, reader->favourite, page, read_ahead, header);
    EACH_MEMBER (member, payload ? 0 : others) {
        payload = read_copy(reader, member, page, read_ahead, header);
        if (payload) {
            reader->favourite = member;
            break;
        }
    }
    return payload;
}

/* A page that does not decode may be the end of the journal. One that gives only errors may not.
 * A member that gave an error may have the one good copy, so it is asked again. */
static const uint8_t *insist_on_page(struct journal_reader *reader, uint64_t page,
                                     struct page_header *header, bool *unreadable)
{
    for (uint32_t attempt = 0; attempt < READ_ATTEMPTS; attempt++) {
        const uint8_t *payload = read_page(reader, page, WINDOW_PAGES, header);
        *unreadable = !payload && !(reader->answered & reader->complete);
        if (payload || !(reader->complete & ~reader->answered))
            return payload;
    }
    return NULL;
}

static void count_bad_copies(struct journal_reader *reader, uint64_t first, uint64_t end)
{
    struct page_header header;
    for (uint64_t page = first; page < end; page++) {
        EACH_MEMBER (member, reader->complete)
            reader->bad_copies += !read_copy(reader, member, page, WINDOW_PAGES, &header);
    }
}

bool journal_read_round(struct journal_reader *reader, uint64_t page, struct found_round *round)
{
    uint32_t favourite = reader->favourite;
    size_t size_bytes = 0;
    uint32_t count = 1;

    for (uint32_t position = 0; position < count; position++) {
        struct page_header header;
        const uint8_t *payload =
            insist_on_page(reader, page + position, &header, &round->unreadable);
        if (!payload || header.position != position ||
            (position && (header.round != round->number || header.count != count)) ||
            size_bytes + header.payload_bytes > reader->record_limit_bytes)
            return false;
        round->number = header.round;
        count = header.count;
        memcpy(reader->records + size_bytes, payload, header.payload_bytes);
        size_bytes += header.payload_bytes;
    }
    round->end_page = page + count;
    round->records = decoder_over(reader->records, size_bytes);
    if (reader->compare || favourite != reader->favourite)
        count_bad_copies(reader, page, round->end_page);
    return true;
}

bool journal_find_later(struct journal_reader *reader, uint64_t page, uint64_t round)
{
    uint64_t end = reader->journal->start_page + reader->journal->pages;

    for (uint64_t distance = 0; page + distance < end;) {
        struct page_header header;
        bool dense = distance < DENSE_SEARCH_PAGES;
        if (read_page(reader, page + distance, dense ? WINDOW_PAGES : 1, &header) &&
            header.round > round)
            return true;
        distance += dense ? 1 : distance / 8;
    }
    return false;
}

member_set journal_find_lacking(struct journal_reader *reader, uint64_t page)
{
    struct page_header header;
    member_set lacking = 0;

    EACH_MEMBER (member, reader->complete & array_readable(reader->journal->array)) {
        if (!read_copy(reader, member, page, 1, &header))
            lacking |= member_bit(member);
    }
    return lacking;
}

uint64_t journal_reader_bad_copies(const struct journal_reader *reader)
{
    return reader->bad_copies;
}
