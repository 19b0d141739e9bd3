#include "tests/sim/raid/fake-shelf.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"
#include "tests/sim/scheduler.h"

static struct shelf_page *find(struct fake_shelf *fake, uint32_t number)
{
    for (size_t i = fake->page_count; i-- > 0;) {
        if (fake->pages[i].number == number)
            return &fake->pages[i];
    }
    return NULL;
}

/* Takes over the new page's memory, and returns what it replaced. */
static struct shelf_page exchange(struct fake_shelf *fake, struct shelf_page new)
{
    struct shelf_page old = {.number = new.number};
    struct shelf_page *page = find(fake, new.number);

    if (page) {
        old = *page;
        *page = fake->pages[--fake->page_count];
    }
    if (new.bytes) {
        fake->pages = must_resize(fake->pages, (fake->page_count + 1) * sizeof(new));
        fake->pages[fake->page_count++] = new;
    }
    fake->most_pages = max_u64(fake->most_pages, fake->page_count);
    return old;
}

static void change(struct fake_shelf *fake, uint32_t number, const void *block)
{
    uint8_t *bytes = block ? memcpy(must_resize(NULL, BLOCK_BYTES), block, BLOCK_BYTES) : NULL;

    TRACE("  shelf %s %#x", block ? "put" : "drop", number);
    fake->undo = must_resize(fake->undo, (fake->undo_count + 1) * sizeof(*fake->undo));
    fake->undo[fake->undo_count++] = exchange(fake, (struct shelf_page){number, bytes, false});
    fake->changes++;
}

/* Lets other tasks run, and the process die. Returns false if the call is to fail. */
static bool take_time(struct fake_shelf *fake, bool is_write)
{
    host_step(fake->host, is_write);
    if (dice_one_in(4))
        scheduler_sleep(dice_scale(300 * NS_PER_US));
    return !fake->host->dead && !fake->gone;
}

static bool use_page(struct fake_shelf *fake, uint32_t number, bool is_write)
{
    for (size_t i = 0; i < fake->busy_count; i++)
        REQUIRE(fake->busy[i] != number, "two calls at once for shelf page %#x", number);
    fake->busy[fake->busy_count++] = number;

    bool works = take_time(fake, is_write);
    size_t mine = 0;
    while (fake->busy[mine] != number)
        mine++;
    fake->busy[mine] = fake->busy[--fake->busy_count];
    return works;
}

static int put(struct shelf *shelf, uint32_t number, const void *block)
{
    struct fake_shelf *fake = (struct fake_shelf *)shelf;
    if (!use_page(fake, number, true) || fake->full)
        return -ENOSPC;
    change(fake, number, block);
    return 0;
}

static int get(struct shelf *shelf, uint32_t number, void *block)
{
    struct fake_shelf *fake = (struct fake_shelf *)shelf;
    if (!use_page(fake, number, false))
        return -EIO;

    const struct shelf_page *page = find(fake, number);
    if (!page || page->lost)
        return page ? -EIO : -ENOENT;
    memcpy(block, page->bytes, BLOCK_BYTES);
    return 0;
}

static int drop(struct shelf *shelf, uint32_t number)
{
    struct fake_shelf *fake = (struct fake_shelf *)shelf;
    if (!use_page(fake, number, true))
        return -EIO;
    change(fake, number, NULL);
    return 0;
}

static void make_durable(struct fake_shelf *fake, uint64_t changes)
{
    size_t count = minus_u64(fake->undo_count, fake->changes - changes);

    for (size_t i = 0; i < count; i++)
        free(fake->undo[i].bytes);
    fake->undo_count -= count;
    if (count)
        memmove(fake->undo, fake->undo + count, fake->undo_count * sizeof(*fake->undo));
}

static int commit(struct shelf *shelf)
{
    struct fake_shelf *fake = (struct fake_shelf *)shelf;
    uint64_t changes = fake->changes;

    if (!take_time(fake, true))
        return -EIO;
    TRACE("  shelf commit");
    make_durable(fake, changes);
    fake->commits++;
    return 0;
}

static void list(struct shelf *shelf, void (*visit)(void *context, uint32_t page), void *context)
{
    const struct fake_shelf *fake = (struct fake_shelf *)shelf;
    for (size_t i = 0; i < fake->page_count; i++)
        visit(context, fake->pages[i].number);
}

static uint64_t budget_pages(struct shelf *shelf)
{
    const struct fake_shelf *fake = (struct fake_shelf *)shelf;
    return fake->gone ? 0 : fake->budget_pages;
}

static bool endangered(struct shelf *shelf)
{
    return ((struct fake_shelf *)shelf)->endangered;
}

void fake_shelf_init(struct fake_shelf *shelf, struct host *host, uint64_t budget)
{
    *shelf = (struct fake_shelf){.shelf = {put, get, drop, commit, list, budget_pages, endangered},
                                 .host = host,
                                 .epoch = 1,
                                 .budget_pages = budget};
}

void fake_shelf_cut_power(struct fake_shelf *shelf)
{
    size_t kept = dice_one_in(3) ? 0 : dice_below(shelf->undo_count + 1);

    TRACE("  shelf keeps %zu of %zu changes", kept, shelf->undo_count);
    while (shelf->undo_count > kept)
        free(exchange(shelf, shelf->undo[--shelf->undo_count]).bytes);
    make_durable(shelf, shelf->changes);
    shelf->epoch++;
}

void fake_shelf_erase(struct fake_shelf *shelf)
{
    make_durable(shelf, shelf->changes);
    for (size_t i = 0; i < shelf->page_count; i++)
        free(shelf->pages[i].bytes);
    free(shelf->pages);
    free(shelf->undo);
    shelf->pages = shelf->undo = NULL;
    shelf->page_count = 0;
    shelf->epoch++;
}
