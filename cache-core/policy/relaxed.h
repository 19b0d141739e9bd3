/* The policy's statistics are shared between threads without order: a lost update costs a little
 * accuracy, and nothing else.
 */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

#define PEEK(object) atomic_load_explicit(&(object), memory_order_relaxed)
#define POKE(object, value) atomic_store_explicit(&(object), (value), memory_order_relaxed)
/* These two give the value before the change. */
#define BUMP(object, amount) atomic_fetch_add_explicit(&(object), (amount), memory_order_relaxed)
#define TAKE(object) atomic_exchange_explicit(&(object), 0, memory_order_relaxed)

enum {
    CACHE_LINE_BYTES = 64
};
