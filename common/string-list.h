/* A growing list of strings that it owns. It starts as zero. Once it holds any, `items` ends with
 * NULL, as execv() wants. */
#pragma once

#include <stdint.h>

struct string_list {
    char **items;
    uint32_t count;
};

/* Both return 0 or -ENOMEM. */
int string_list_add(struct string_list *list, const char *text);
int string_list_addf(struct string_list *list, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

void string_list_remove(struct string_list *list, uint32_t index);
/* Leaves the list empty, and usable. */
void string_list_free(struct string_list *list);
