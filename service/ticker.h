/* A thread that does one job step by step, and rests when there is nothing to do. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct ticker;

/* `step` returns false to rest. Returns NULL if the thread cannot be made. */
struct ticker *ticker_start(const char *name, bool (*step)(void *context), void *context,
                            uint32_t rest_ms);
/* Waits for the running step, and frees the ticker, which may be NULL. */
void ticker_stop(struct ticker *ticker);
