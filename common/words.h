/* Words as people type them. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Compares them whatever their letter case, hyphens, underscores and spaces. */
bool same_word(const char *a, const char *b);

/* Finds the known word that is most like a mistyped one. Only `typed` needs a value at first. */
struct nearest_word {
    const char *typed;
    const char *word; /* the best so far */
    uint32_t distance;
};
void nearest_word_offer(struct nearest_word *nearest, const char *word);
