/* Plays a plain trace from standard input through a live server, one request at a time, and checks
 * every sector that it reads.
 *
 *   play-trace fill IMAGE    writes version 0 of each block that the trace touches
 *   play-trace play URI      plays the requests, widened to whole sectors
 *   play-trace aligned URI   ... or to whole blocks
 */
#include <err.h>
#include <fcntl.h>
#include <libnbd.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/checksum.h"
#include "common/sparse.h"
#include "common/units.h"

#define MAX_REQUEST_BYTES (32 * MIB)
#define MAX_VOLUME_BYTES TIB
#define SECTOR_WORDS (SECTOR_BYTES / sizeof(uint64_t))

struct request {
    bool is_write;
    uint64_t offset;
    uint64_t size_bytes;
};

struct player {
    uint32_t *versions; /* by sector */
    uint64_t *expected;
    uint64_t *got;
};

static bool next_request(struct request *request, uint64_t unit_bytes)
{
    char line[256];
    if (!fgets(line, sizeof(line), stdin))
        return false;
    char *rest;
    uint64_t offset = strtoull(line + 1, &rest, 10);
    uint64_t end = round_up(offset + strtoull(rest, NULL, 10), unit_bytes);
    offset = round_down(offset, unit_bytes);
    if (!strchr("RW", *line) || end <= offset || end > MAX_VOLUME_BYTES ||
        end - offset > MAX_REQUEST_BYTES)
        errx(EXIT_FAILURE, "cannot play this line: %s", line);
    *request = (struct request){*line == 'W', offset, end - offset};
    return true;
}

static void make_expected(struct player *player, const struct request *request, bool new_version)
{
    for (uint64_t i = 0; i < request->size_bytes / SECTOR_BYTES; i++) {
        uint64_t sector = request->offset / SECTOR_BYTES + i;
        if (new_version)
            player->versions[sector]++;
        uint64_t seed = hash_u64((uint64_t)player->versions[sector] << 32 ^ (sector + 1));
        for (uint64_t word = 0; word < SECTOR_WORDS; word++)
            player->expected[i * SECTOR_WORDS + word] = seed + word;
    }
}

static void fill(struct player *player, const char *path)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        err(EXIT_FAILURE, "%s", path);
    for (struct request request; next_request(&request, BLOCK_BYTES);) {
        make_expected(player, &request, false);
        if (pwrite(fd, player->expected, request.size_bytes, (off_t)request.offset) !=
            (ssize_t)request.size_bytes)
            err(EXIT_FAILURE, "%s", path);
    }
    close(fd);
}

static void play(struct player *player, const char *uri, uint64_t unit_bytes)
{
    struct nbd_handle *nbd = nbd_create();
    if (!nbd || nbd_connect_uri(nbd, uri))
        errx(EXIT_FAILURE, "%s", nbd_get_error());
    for (struct request request; next_request(&request, unit_bytes);) {
        make_expected(player, &request, request.is_write);
        if (request.is_write
                ? nbd_pwrite(nbd, player->expected, request.size_bytes, request.offset, 0)
                : nbd_pread(nbd, player->got, request.size_bytes, request.offset, 0))
            errx(EXIT_FAILURE, "%s", nbd_get_error());
        if (!request.is_write && memcmp(player->got, player->expected, request.size_bytes) != 0)
            errx(EXIT_FAILURE, "wrong data in the read at %ju", (uintmax_t)request.offset);
    }
    if (nbd_flush(nbd, 0) || nbd_shutdown(nbd, 0))
        errx(EXIT_FAILURE, "%s", nbd_get_error());
    nbd_close(nbd);
}

int main(int argc, char **argv)
{
    if (argc != 3)
        errx(EXIT_FAILURE, "usage: play-trace fill IMAGE | play URI | aligned URI");
    struct player player = {
        sparse_alloc(MAX_VOLUME_BYTES / SECTOR_BYTES * sizeof(*player.versions)),
        sparse_alloc(MAX_REQUEST_BYTES),
        sparse_alloc(MAX_REQUEST_BYTES),
    };
    if (!player.versions || !player.expected || !player.got)
        err(EXIT_FAILURE, "mmap");
    if (strcmp(argv[1], "fill") == 0)
        fill(&player, argv[2]);
    else
        play(&player, argv[2], strcmp(argv[1], "aligned") == 0 ? BLOCK_BYTES : SECTOR_BYTES);
    return EXIT_SUCCESS;
}
