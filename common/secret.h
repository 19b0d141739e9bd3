/* Memory for keys: locked against swapping (also after a fork), left out of core dumps, fenced by
 * guard pages and wiped when freed. Calls are thread-safe.
 */
#pragma once

#include <stddef.h>

/* Zeroed and aligned to 64 bytes, or NULL. Initialises libsodium. */
void *secret_alloc(size_t size_bytes);
void secret_free(void *memory);
