/* Times requests to the engine on real files, with no NBD. Prints JSON. */
#include <stdio.h>
#include <stdlib.h>

#include "common/units.h"
#include "tests/bench/rig/rig.h"

static struct device *open_file(const char *path, uint32_t flags)
{
    struct device *device;
    struct error error;
    rig_require(device_open(path, flags, &device, &error), "open", &error);
    return device;
}

int main(int argc, char **argv)
{
    if (argc != 3 + RIG_SSDS) {
        (void)fprintf(stderr, "usage: engine-alone SECONDS BACKEND SSD SSD SSD\n");
        return EXIT_FAILURE;
    }
    double seconds = rig_number(argv[1]);
    struct rig rig = {.backend = open_file(argv[2], 0), .spacing_bytes = MIB};
    rig.pieces = rig.backend->size_bytes / MIB;
    for (int i = 0; i < RIG_SSDS; i++)
        rig.ssds[i] = open_file(argv[3 + i], DEVICE_DIRECT);

    rig_format(&rig);
    rig_start(&rig);
    rig_fill(&rig);
    printf("{\"file_4k_ns\": %f", rig_time_backend(&rig, BLOCK_BYTES, seconds));
    printf(", \"hit_4k_ns\": %f", rig_time_hits(&rig, BLOCK_BYTES, seconds));
    printf(", \"file_1m_ns\": %f", rig_time_backend(&rig, MIB, seconds));
    printf(", \"hit_1m_ns\": %f", rig_time_hits(&rig, MIB, seconds));
    printf(", \"write_4k_ns\": %f}\n", rig_time_writes(&rig, BLOCK_BYTES, seconds));
    rig_stop(&rig);
    return EXIT_SUCCESS;
}
