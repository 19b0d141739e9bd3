/* Damages the containers' summaries. */
#include "tests/fuzz/image.h"

const enum image_area fuzzed_area = AREA_CHUNKS;
