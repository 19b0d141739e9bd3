#include "cache-core/delta/log.h"

#include <errno.h>
#include <stdlib.h>

#include "common/bytes.h"
#include "common/scratch.h"

enum {
    KIND_SHIFT = 31,
    LENGTH_BYTES = sizeof(uint32_t), /* before each record */
};

#define NUMBER_MASK ((UINT32_C(1) << KIND_SHIFT) - 1)

static uint32_t shelf_page(const struct page_log *log, uint64_t number)
{
    return (uint32_t)log->kind << KIND_SHIFT | ((uint32_t)number & NUMBER_MASK);
}

void page_log_init(struct page_log *log, struct runtime *runtime, struct shelf *shelf,
                   enum log_kind kind)
{
    *log = (struct page_log){.shelf = shelf, .kind = kind, .mutex = PTHREAD_MUTEX_INITIALIZER};
    range_lock_init(&log->turn, runtime);
    range_lock_init(&log->pages, runtime);
}

static int get_page(struct page_log *log, uint64_t number, uint8_t *page,
                    struct page_header *header)
{
    int err = log->shelf->get(log->shelf, shelf_page(log, number), page);
    if (err)
        return err == -EIO || err == -ENOENT ? -ENODATA : err;
    return page_unseal(page, header);
}

/* Needs the mutex, unless the log is being loaded. */
static void turn_page(struct page_log *log)
{
    log->head.number++;
    log->head.used_bytes = log->head.carried_bytes = 0;
    memset(log->page, 0, sizeof(log->page));
}

/* Loading */

struct page_list {
    enum log_kind kind;
    uint32_t *numbers;
    size_t count;
    size_t capacity;
    bool incomplete;
};

static void note_page(void *context, uint32_t page)
{
    struct page_list *list = context;
    if (page >> KIND_SHIFT != list->kind)
        return;

    if (list->count == list->capacity) {
        uint32_t *grown = reallocarray(list->numbers, 2 * list->capacity + 64, sizeof(*grown));
        if (!grown) {
            list->incomplete = true;
            return;
        }
        list->numbers = grown;
        list->capacity = 2 * list->capacity + 64;
    }
    list->numbers[list->count++] = page & NUMBER_MASK;
}

static void free_page_list(struct page_list *list)
{
    free(list->numbers);
}

#define PAGE_LIST_SCOPE(name, log)                                                                 \
    struct page_list name __attribute__((cleanup(free_page_list))) = {.kind = (log)->kind};        \
    (log)->shelf->list((log)->shelf, note_page, &(name))

int page_log_load(struct page_log *log)
{
    PAGE_LIST_SCOPE(list, log);
    if (list.incomplete)
        return -ENOMEM;
    if (!list.count)
        return -ENOENT;

    /* The shelf's numbers wrap round. */
    uint32_t newest = list.numbers[0];
    for (size_t i = 1; i < list.count; i++) {
        if (((list.numbers[i] - newest) & NUMBER_MASK) < NUMBER_MASK / 2)
            newest = list.numbers[i];
    }

    struct page_header head;
    int err = get_page(log, newest, log->page, &head);
    if (!err &&
        ((head.number & NUMBER_MASK) != newest || head.number - head.tail_page >= list.count))
        err = -ENODATA;
    if (err)
        return err;

    /* A new page, so that a record that a crash cut short is not taken to go on. */
    log->head = head;
    turn_page(log);
    return 0;
}

/* A record that is being put together from pages. */
struct assembly {
    uint64_t position;
    uint8_t *bytes; /* its length, then itself */
    size_t count;
};

static size_t record_length(const uint8_t *bytes)
{
    struct decoder in = decoder_over(bytes, LENGTH_BYTES);
    return get_u32(&in);
}

static int scan_page(const struct page_header *header, const uint8_t *payload,
                     struct assembly *record, record_visitor *visit, void *context)
{
    if (!header->carried_bytes)
        record->count = 0;

    for (size_t at = record->count ? 0 : header->carried_bytes; at < header->used_bytes;) {
        if (!record->count)
            record->position = header->number * PAGE_PAYLOAD_BYTES + at;
        size_t wanted =
            LENGTH_BYTES + (record->count < LENGTH_BYTES ? 0 : record_length(record->bytes));
        size_t piece = min_u64(wanted - record->count, header->used_bytes - at);
        memcpy(record->bytes + record->count, payload + at, piece);
        record->count += piece;
        at += piece;
        if (record->count < LENGTH_BYTES)
            continue;

        size_t length = record_length(record->bytes);
        if (!length || length > RECORD_MAX_BYTES)
            return -ENODATA;
        if (record->count < LENGTH_BYTES + length)
            continue;
        record->count = 0;
        int err = visit(context, record->position, record->bytes + LENGTH_BYTES, length);
        if (err)
            return err;
    }
    return 0;
}

static int get_own_page(struct page_log *log, uint64_t number, uint64_t token, uint8_t *page,
                        struct page_header *header)
{
    int err = get_page(log, number, page, header);
    if (err)
        return err;
    return header->number == number && header->token == token ? 0 : -ENODATA;
}

int page_log_scan(struct page_log *log, record_visitor *visit, void *context)
{
    SCRATCH_SCOPE(memory, BLOCK_BYTES + LENGTH_BYTES + RECORD_MAX_BYTES);
    if (!memory.bytes)
        return -ENOMEM;

    struct assembly record = {.bytes = memory.bytes + BLOCK_BYTES};
    int err = 0;
    for (uint64_t number = log->head.tail_page; !err && number < log->head.number; number++) {
        struct page_header header;
        err = get_own_page(log, number, log->head.token, memory.bytes, &header);
        if (!err)
            err = scan_page(&header, memory.bytes + PAGE_HEADER_BYTES, &record, visit, context);
    }
    return err;
}

/* Changing. These hold the turn, so they may read the head without the mutex, but for `settled`. */

static int fail(struct page_log *log, int err)
{
    log->failed |= err != 0;
    return err;
}

static int put_head(struct page_log *log)
{
    pthread_mutex_lock(&log->mutex);
    struct page_header head = log->head;
    log->unsaved = false;
    pthread_mutex_unlock(&log->mutex);

    page_seal(&head, log->page);
    return fail(log, log->shelf->put(log->shelf, shelf_page(log, head.number), log->page));
}

static int drop_page(struct page_log *log, uint64_t number)
{
    int err = log->shelf->drop(log->shelf, shelf_page(log, number));
    return fail(log, err == -ENOENT ? 0 : err);
}

static int drop_strays(struct page_log *log)
{
    TURN_SCOPE(readers, &log->pages);
    PAGE_LIST_SCOPE(list, log);
    uint64_t end = log->head.number + (log->head.used_bytes > 0);
    int err = list.incomplete ? -ENOMEM : 0;

    for (size_t i = 0; !err && i < list.count; i++) {
        uint64_t past_tail = (list.numbers[i] - log->head.tail_page) & NUMBER_MASK;
        if (past_tail >= end - log->head.tail_page)
            err = drop_page(log, list.numbers[i]);
    }
    return err;
}

int page_log_drop_strays(struct page_log *log)
{
    TURN_SCOPE(turn, &log->turn);
    return drop_strays(log);
}

int page_log_reset(struct page_log *log, uint64_t token)
{
    TURN_SCOPE(turn, &log->turn);

    pthread_mutex_lock(&log->mutex);
    turn_page(log);
    log->head.token = token;
    log->head.tail_page = log->head.number;
    log->head.settled = log->head.number * PAGE_PAYLOAD_BYTES;
    pthread_mutex_unlock(&log->mutex);

    log->failed = false;
    int err = drop_strays(log);
    return err ? fail(log, err) : put_head(log);
}

/* Puts each page that it fills, and no other. */
static int add_bytes(struct page_log *log, const uint8_t *bytes, size_t size_bytes,
                     uint64_t first_page)
{
    while (size_bytes) {
        size_t piece = min_u64(size_bytes, PAGE_PAYLOAD_BYTES - log->head.used_bytes);

        pthread_mutex_lock(&log->mutex);
        memcpy(log->page + PAGE_HEADER_BYTES + log->head.used_bytes, bytes, piece);
        log->head.used_bytes += (uint32_t)piece;
        log->head.carried_bytes += log->head.number == first_page ? 0 : (uint32_t)piece;
        pthread_mutex_unlock(&log->mutex);
        bytes += piece;
        size_bytes -= piece;
        if (log->head.used_bytes < PAGE_PAYLOAD_BYTES)
            break;

        int err = put_head(log);
        if (err)
            return err;
        LOCK_SCOPE(&log->mutex);
        turn_page(log);
    }
    return 0;
}

int page_log_append(struct page_log *log, const void *record, size_t size_bytes, uint64_t *position)
{
    uint8_t length[LENGTH_BYTES];
    struct encoder out = encoder_over(length, sizeof(length));
    put_u32(&out, (uint32_t)size_bytes);

    TURN_SCOPE(turn, &log->turn);
    if (log->failed)
        return -EIO;

    uint64_t first_page = log->head.number;
    *position = first_page * PAGE_PAYLOAD_BYTES + log->head.used_bytes;
    int err = add_bytes(log, length, sizeof(length), first_page);
    if (!err)
        err = add_bytes(log, record, size_bytes, first_page);
    return err || !log->head.used_bytes ? err : put_head(log);
}

void page_log_settle(struct page_log *log, uint64_t position)
{
    LOCK_SCOPE(&log->mutex);
    log->unsaved |= position > log->head.settled;
    log->head.settled = max_u64(log->head.settled, position);
}

/* Returns whether the head page must be put. */
static bool move_tail(struct page_log *log, uint64_t tail_page)
{
    LOCK_SCOPE(&log->mutex);
    log->unsaved |= tail_page > log->head.tail_page;
    log->head.tail_page = max_u64(log->head.tail_page, tail_page);
    return log->unsaved;
}

int page_log_trim(struct page_log *log, uint64_t position)
{
    TURN_SCOPE(turn, &log->turn);
    uint64_t number = log->head.tail_page;
    if (log->failed)
        return -EIO;

    int err = move_tail(log, position / PAGE_PAYLOAD_BYTES) ? put_head(log) : 0;
    RANGE_SCOPE(readers, &log->pages, number, log->head.tail_page);
    for (; !err && number < log->head.tail_page; number++)
        err = drop_page(log, number);
    return err;
}

/* Reading */

struct reader {
    struct page_log *log;
    uint64_t position;
    uint64_t number; /* of the page that `page` holds */
    uint8_t *page;
};

static int fetch(struct reader *reader, uint64_t number)
{
    struct page_log *log = reader->log;
    RANGE_SCOPE(hold, &log->pages, number, number + 1);

    pthread_mutex_lock(&log->mutex);
    struct page_header head = log->head;
    if (number == head.number)
        memcpy(reader->page + PAGE_HEADER_BYTES, log->page + PAGE_HEADER_BYTES, PAGE_PAYLOAD_BYTES);
    pthread_mutex_unlock(&log->mutex);

    reader->number = number;
    if (number < head.tail_page || number > head.number)
        return -ENOENT;
    return number == head.number ? 0 : get_own_page(log, number, head.token, reader->page, &head);
}

static int read_bytes(struct reader *reader, uint8_t *bytes, size_t size_bytes)
{
    while (size_bytes) {
        uint64_t number = reader->position / PAGE_PAYLOAD_BYTES;
        uint64_t at = reader->position % PAGE_PAYLOAD_BYTES;
        size_t piece = min_u64(size_bytes, PAGE_PAYLOAD_BYTES - at);
        int err = number == reader->number ? 0 : fetch(reader, number);
        if (err)
            return err;

        bytes = mempcpy(bytes, reader->page + PAGE_HEADER_BYTES + at, piece);
        size_bytes -= piece;
        reader->position += piece;
    }
    return 0;
}

int page_log_read(struct page_log *log, uint64_t position, void *record, size_t capacity_bytes,
                  size_t *size_bytes)
{
    SCRATCH_SCOPE(page, BLOCK_BYTES);
    struct reader reader = {log, position, UINT64_MAX, page.bytes};
    uint8_t length[LENGTH_BYTES];

    int err = page.bytes ? read_bytes(&reader, length, sizeof(length)) : -ENOMEM;
    if (err)
        return err;
    *size_bytes = record_length(length);
    return *size_bytes <= capacity_bytes ? read_bytes(&reader, record, *size_bytes) : -ENODATA;
}

struct log_extent page_log_extent(struct page_log *log)
{
    LOCK_SCOPE(&log->mutex);
    const struct page_header *head = &log->head;

    return (struct log_extent){.tail = head->tail_page * PAGE_PAYLOAD_BYTES,
                               .settled = head->settled,
                               .head = head->number * PAGE_PAYLOAD_BYTES + head->used_bytes,
                               .pages = head->number - head->tail_page + 1};
}
