#include "common/words.h"

#include <ctype.h>
#include <string.h>

#include "common/units.h"

enum {
    LONGEST_WORD = 40
};

bool same_word(const char *a, const char *b)
{
    for (;; a++, b++) {
        a += strspn(a, "-_ ");
        b += strspn(b, "-_ ");
        if (tolower((unsigned char)*a) != tolower((unsigned char)*b))
            return false;
        if (!*a)
            return true;
    }
}

static bool same_letter(char a, char b)
{
    return tolower((unsigned char)a) == tolower((unsigned char)b);
}

/* How many letters must be added, dropped, changed or swapped. */
static uint32_t edit_distance(const char *a, const char *b)
{
    uint32_t a_length = (uint32_t)strnlen(a, LONGEST_WORD);
    uint32_t b_length = (uint32_t)strnlen(b, LONGEST_WORD);
    uint32_t cost[LONGEST_WORD + 1][LONGEST_WORD + 1] = {{0}};

    for (uint32_t i = 0; i <= a_length; i++) {
        for (uint32_t j = 0; j <= b_length; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            uint32_t best = min_u32(cost[i - 1][j], cost[i][j - 1]) + 1;
            best = min_u32(best, cost[i - 1][j - 1] + !same_letter(a[i - 1], b[j - 1]));
            if (i > 1 && j > 1 && same_letter(a[i - 1], b[j - 2]) &&
                same_letter(a[i - 2], b[j - 1]))
                best = min_u32(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[a_length][b_length];
}

void nearest_word_offer(struct nearest_word *nearest, const char *word)
{
    uint32_t distance = edit_distance(nearest->typed, word);
    /* "dirty" is nearer to "dirty-limit" than counting letters says. */
    if (strlen(nearest->typed) >= 3 &&
        (strcasestr(word, nearest->typed) || strcasestr(nearest->typed, word)))
        distance = min_u32(distance, 2);
    if (!nearest->word || distance < nearest->distance) {
        nearest->word = word;
        nearest->distance = distance;
    }
}
