/* A growing list of numbers. It starts as all zeros, and its owner frees `items`. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct number_list {
    uint64_t *items;
    size_t count;
    size_t capacity;
};

int number_list_add(struct number_list *list, uint64_t number);
void number_list_sort(struct number_list *list);
