/* A shelf keeps numbered 4 KiB pages in class 1 for the delta layer of one volume.
 *
 * Pages share flash with cached data, and are never evicted or destaged. A put or a drop survives
 * the process on return, and a power cut once committed. After a power cut the shelf is as it was
 * at one instant no earlier than the last commit. Putting a page again before it has been
 * committed costs no flash. Calls are thread-safe, but not for the same page at once.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct shelf {
    /* -ENOSPC when the array has no room, or no SSD. */
    int (*put)(struct shelf *shelf, uint32_t page, const void *block);
    /* -ENOENT for no such page; -EIO for one that is lost; -ENOMEM says nothing of the page. */
    int (*get)(struct shelf *shelf, uint32_t page, void *block);
    int (*drop)(struct shelf *shelf, uint32_t page);
    int (*commit)(struct shelf *shelf);
    /* Names every page, lost ones too. `visit` must not call the shelf. */
    void (*list)(struct shelf *shelf, void (*visit)(void *context, uint32_t page), void *context);
    /* How many pages it should hold at most just now; 0 when the array has no SSD left. */
    uint64_t (*budget_pages)(struct shelf *shelf);
    /* True while pages have less redundancy than they should. */
    bool (*endangered)(struct shelf *shelf);
};
