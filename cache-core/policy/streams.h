/* Follows sequential streams, many at once, through the reordering that a deep queue brings.
 *
 * Calls are thread-safe. Streams are spread over many locks by volume and position.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct streams;

struct streams *streams_create(uint64_t flash_blocks);
void streams_free(struct streams *streams);
uint64_t streams_memory_bytes(uint64_t flash_blocks);

/* Returns how many bytes of the request's stream lie before it: 0 if it starts a new one. */
uint64_t streams_follow(struct streams *streams, uint32_t volume, uint64_t size_bytes,
                        uint64_t offset, bool is_write);
