/* Damages the journal's pages and records. */
#include "tests/fuzz/image.h"

const enum image_area fuzzed_area = AREA_JOURNAL;
