/* What each part of a volume may hold under the promises. It knows nothing of the engine.
 *
 * The volume is a row of cells, and requests begin and end between them. Most cells are sectors;
 * some sectors are cut in three at odd bytes. A cell has versions, each of which
 *   - begins and ends with the write that made it,
 *   - is hidden once a read may no longer return it, and
 *   - is retired once not even a power cut may bring it back.
 * A check that fails reports the cell's history and ends the program.
 */
#pragma once

#include <stdbool.h>

#include "tests/sim/pattern.h"

/* The model's own clock, which ticks at each event. */
typedef uint32_t moment_t;

struct range {
    uint64_t offset;
    uint64_t size_bytes;
};

struct model_write {
    struct range range;
    content_t content;
    moment_t began;
};

struct model;

/* Fills `image` with the volume's first contents. */
struct model *model_create(const char *name, uint8_t *image, uint64_t size_bytes);
void model_destroy(struct model *model);
moment_t model_now(struct model *model);

/* Widens a range to whole cells, and cuts it off at the volume's end. */
struct range model_snap(const struct model *model, struct range range);

/* Makes up new data, and puts it in `bytes`. */
struct model_write model_begin_write(struct model *model, struct range range, uint8_t *bytes);
/* For CONTENT_ZEROS and CONTENT_ANY. */
struct model_write model_begin_fill(struct model *model, struct range range, content_t content);
void model_end_write(struct model *model, const struct model_write *write, bool succeeded);
/* The write was refused, and must have changed nothing. */
void model_cancel_write(struct model *model, const struct model_write *write);
void model_end_flush(struct model *model, moment_t began, bool succeeded);

/* Where a crash left a choice, the first read settles it. */
void model_check_read(struct model *model, struct range range, const uint8_t *bytes,
                      moment_t began);
void model_check_zeros(struct model *model, struct range range, moment_t began);
/* The image holds all that was written before `began`. */
void model_check_image(struct model *model, const uint8_t *image, moment_t began);
/* The image is the volume as a power cut at one moment, no earlier than `since`, may leave it. */
void model_check_past_state(struct model *model, const uint8_t *image, moment_t since);

void model_kill(struct model *model);
void model_cut_power(struct model *model);
/* The backend dropped unflushed writes. They may read as old until a flush has said so. */
void model_drop_unflushed(struct model *model);
/* A flush has said that they are out of its reach. A power cut may drop them even after others. */
void model_strand_unflushed(struct model *model);
