/* The four questions that an operator asks of a status, answered in words. */
#pragma once

#include <jansson.h>

#include "common/string-list.h"

/* Each list has at least one line. */
struct verdict {
    struct string_list safety;  /* is my data safe? */
    struct string_list margin;  /* how many more devices may fail? */
    struct string_list benefit; /* is the cache helping? */
    struct string_list advice;  /* what should I do now? The most urgent comes first. */
};

void verdict_make(const json_t *status, struct verdict *verdict);
void verdict_free(struct verdict *verdict);
