/* A log of records, packed end to end in consecutive pages of the shelf.
 *
 * A record is known by its position, which only grows. Pages are added at the head and dropped from
 * the tail. An append survives the process on return, and a power cut once the shelf has committed.
 * Calls are thread-safe, but for loading and scanning.
 */
#pragma once

#include "cache-core/delta/page.h"
#include "cache-core/shelf.h"
#include "redundancy/raid/range-lock.h"

#define RECORD_MAX_BYTES (17 * BLOCK_BYTES)

/* Each kind has its own half of the page numbers. */
enum log_kind {
    LOG_DELTAS,
    LOG_REDO,
};

struct page_log {
    struct shelf *shelf;
    enum log_kind kind;
    struct range_lock turn;  /* of whoever changes the head page */
    struct range_lock pages; /* being read or dropped */
    pthread_mutex_t mutex;
    struct page_header head;
    bool unsaved; /* the head has changed since it was put */
    bool failed;
    uint8_t page[BLOCK_BYTES];
};

void page_log_init(struct page_log *log, struct runtime *runtime, struct shelf *shelf,
                   enum log_kind kind);

/* Finds the head and the tail. Returns -ENOENT if there are no pages, -ENODATA if the head is lost
 * or damaged, and -EPROTONOSUPPORT for a newer format. */
int page_log_load(struct page_log *log);

/* Visits the whole records in order, until one visit fails. -ENODATA: a page is lost or damaged. */
typedef int record_visitor(void *context, uint64_t position, const uint8_t *record,
                           size_t size_bytes);
int page_log_scan(struct page_log *log, record_visitor *visit, void *context);

/* Drops all its pages, and starts again under a new token. */
int page_log_reset(struct page_log *log, uint64_t token);
/* Drops the pages that a crash left behind the tail. */
int page_log_drop_strays(struct page_log *log);

/* After a failure the log can still be read, but takes nothing more until it is reset. */
int page_log_append(struct page_log *log, const void *record, size_t size_bytes,
                    uint64_t *position);

/* -ENOENT if the record has been trimmed, and -ENODATA if it is lost. */
int page_log_read(struct page_log *log, uint64_t position, void *record, size_t capacity_bytes,
                  size_t *size_bytes);

/* Takes effect on the shelf with the next append or trim. */
void page_log_settle(struct page_log *log, uint64_t position);

/* Saves the head page, and drops the pages that lie wholly before `position`. */
int page_log_trim(struct page_log *log, uint64_t position);

struct log_extent {
    uint64_t tail;
    uint64_t settled;
    uint64_t head;
    uint64_t pages;
};
struct log_extent page_log_extent(struct page_log *log);
