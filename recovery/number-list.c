#include "recovery/number-list.h"

#include <errno.h>
#include <stdlib.h>

#include "common/sort.h"
#include "common/units.h"

int number_list_add(struct number_list *list, uint64_t number)
{
    if (list->count == list->capacity) {
        size_t capacity = max_u64(2 * list->capacity, 256);
        uint64_t *items = realloc(list->items, capacity * sizeof(*items));
        if (!items)
            return -ENOMEM;
        list->items = items;
        list->capacity = capacity;
    }
    list->items[list->count++] = number;
    return 0;
}

void number_list_sort(struct number_list *list)
{
    if (list->count)
        qsort(list->items, list->count, sizeof(uint64_t), compare_leading_u64);
}
