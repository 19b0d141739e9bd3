#include "common/string-list.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int string_list_add(struct string_list *list, const char *text)
{
    return string_list_addf(list, "%s", text);
}

int string_list_addf(struct string_list *list, const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (length < 0)
        return -ENOMEM;

    char **items = reallocarray(list->items, (size_t)list->count + 2, sizeof(*items));
    if (!items) {
        free(text);
        return -ENOMEM;
    }
    items[list->count++] = text;
    items[list->count] = NULL;
    list->items = items;
    return 0;
}

void string_list_remove(struct string_list *list, uint32_t index)
{
    free(list->items[index]);
    memmove(&list->items[index], &list->items[index + 1],
            (list->count - index) * sizeof(*list->items));
    list->count--;
}

void string_list_free(struct string_list *list)
{
    for (uint32_t i = 0; i < list->count; i++)
        free(list->items[i]);
    free(list->items);
    *list = (struct string_list){0};
}
