/* Fuzzes what the engine reads at start-up, by patching a real array that was left in mid-work.
 *
 * An input is a list of patches to the metadata of one area. The array is then opened, used and
 * stopped. Any result is allowed but a crash, a hang, a leak or a huge allocation. The linker makes
 * every checksum the same number, so patches reach the code behind the checksums.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum image_area {
    AREA_SUPERBLOCKS,
    AREA_JOURNAL,
    AREA_CHUNKS,
    AREA_STAGING,
};

/* Each target defines this. */
extern const enum image_area fuzzed_area;

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size_bytes);
