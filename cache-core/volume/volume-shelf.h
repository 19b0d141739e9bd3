/* A volume's shelf. Its pages are dirty blocks in a key space that destage never looks at. */
#pragma once

#include "cache-core/volume/volume.h"

/* Fills in `volume->shelf`. */
void volume_shelf_init(struct volume *volume);
