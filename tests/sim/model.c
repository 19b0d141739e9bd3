#include "tests/sim/model.h"

#include <stdio.h>
#include <stdlib.h>

#include "tests/sim/dice.h"
#include "tests/sim/report.h"

#define NEVER UINT32_MAX

enum {
    CUT_SECTOR_ONE_IN = 16,
    HISTORY_LINES = 12,
};

struct version {
    content_t content;
    moment_t began;
    moment_t ended;
    moment_t hidden;
    moment_t replaced; /* a flush that begins after this retires it */
    moment_t retired;
    uint32_t next;
    bool wavers;       /* its fate is unknown, so a read settles nothing */
    bool predates_cut; /* if a read finds it, it is durable */
};

struct cell {
    uint32_t offset;
    uint32_t live; /* lists of versions, newest first; 0 ends them */
    uint32_t past;
    bool listed;
};

struct model {
    const char *name;
    uint64_t salt;
    uint64_t size_bytes;
    moment_t now;
    content_t last_content;
    moment_t dropped;      /* when the backend last dropped writes */
    moment_t drop_excused; /* when a client last heard of that, or lost the chance to */

    struct cell *cells; /* and one more, which begins at the volume's end */
    uint32_t cell_count;
    uint32_t *first_cell; /* of each sector */
    uint32_t *undecided;  /* the cells with several live versions */
    uint32_t undecided_count;
    struct version *versions;
    uint32_t version_count;
    uint32_t version_capacity;
};

#define EACH_VERSION(version, model, head)                                                         \
    for (struct version *version = (model)->versions + (head); version != (model)->versions;       \
         version = (model)->versions + version->next)

#define EACH_CELL(cell, model, range)                                                              \
    for (struct cell *cell = cell_at(model, (range).offset);                                       \
         cell->offset < (range).offset + (range).size_bytes; cell++)

moment_t model_now(struct model *model)
{
    return ++model->now;
}

static struct cell *cell_at(const struct model *model, uint64_t offset)
{
    if (offset >= model->size_bytes)
        return &model->cells[model->cell_count];

    struct cell *cell = &model->cells[model->first_cell[offset / SECTOR_BYTES]];
    while (cell[1].offset <= offset)
        cell++;
    return cell;
}

struct range model_snap(const struct model *model, struct range range)
{
    uint64_t end = min_u64(range.offset + max_u64(range.size_bytes, 1), model->size_bytes);
    uint64_t offset = cell_at(model, min_u64(range.offset, end - 1))->offset;
    return (struct range){offset, cell_at(model, end - 1)[1].offset - offset};
}

static void add_version(struct model *model, struct cell *cell, content_t content, moment_t began,
                        moment_t ended)
{
    if (model->version_count == model->version_capacity) {
        model->version_capacity *= 2;
        model->versions =
            must_resize(model->versions, model->version_capacity * sizeof(*model->versions));
    }
    model->versions[model->version_count] =
        (struct version){content, began, ended, NEVER, NEVER, NEVER, cell->live, false, false};
    if (cell->live && !cell->listed) {
        cell->listed = true;
        model->undecided[model->undecided_count++] = (uint32_t)(cell - model->cells);
    }
    cell->live = model->version_count++;
}

/* Moves the versions that have been given a time of retirement to the cell's past. */
static void file_retired(struct model *model, struct cell *cell)
{
    for (uint32_t *link = &cell->live; *link;) {
        uint32_t index = *link;
        struct version *version = &model->versions[index];

        if (version->retired == NEVER) {
            link = &version->next;
            continue;
        }
        *link = version->next;
        version->hidden = min_u32(version->hidden, version->retired);
        version->next = cell->past;
        cell->past = index;
    }
}

static void lay_out_cells(struct model *model)
{
    for (uint32_t offset = 0; offset < model->size_bytes; offset += SECTOR_BYTES) {
        model->first_cell[offset / SECTOR_BYTES] = model->cell_count;
        model->cells[model->cell_count++].offset = offset;
        if (offset + SECTOR_BYTES <= model->size_bytes && dice_one_in(CUT_SECTOR_ONE_IN)) {
            uint32_t last = SECTOR_BYTES - PATTERN_MIN_BYTES;
            uint32_t cut = dice_between(PATTERN_MIN_BYTES, last - PATTERN_MIN_BYTES);
            model->cells[model->cell_count++].offset = offset + cut;
            model->cells[model->cell_count++].offset =
                offset + dice_between(cut + PATTERN_MIN_BYTES, last);
        }
    }
    model->cells[model->cell_count].offset = (uint32_t)model->size_bytes;
}

struct model *model_create(const char *name, uint8_t *image, uint64_t size_bytes)
{
    struct model *model = must_allocate(sizeof(*model));
    size_t sectors = divide_up(size_bytes, SECTOR_BYTES);

    model->name = name;
    model->salt = dice_u64();
    model->size_bytes = size_bytes;
    model->last_content = CONTENT_ORIGINAL;
    model->cells = must_allocate((3 * sectors + 1) * sizeof(*model->cells));
    model->first_cell = must_allocate(sectors * sizeof(*model->first_cell));
    lay_out_cells(model);
    model->undecided = must_allocate(model->cell_count * sizeof(*model->undecided));
    model->version_count = 1;
    model->version_capacity = 4 * model->cell_count;
    model->versions = must_resize(NULL, model->version_capacity * sizeof(*model->versions));

    /* A hole gives `extents` something to get wrong. */
    uint64_t hole_offset = round_down(dice_below(size_bytes), SECTOR_BYTES);
    struct range hole = model_snap(model, (struct range){hole_offset, size_bytes / 8});
    pattern_fill(model->salt, CONTENT_ORIGINAL, image, size_bytes, 0);
    pattern_fill(model->salt, CONTENT_ZEROS, image + hole.offset, hole.size_bytes, hole.offset);
    for (struct cell *cell = model->cells; cell->offset < size_bytes; cell++) {
        bool in_hole = cell->offset >= hole.offset && cell->offset < hole.offset + hole.size_bytes;
        add_version(model, cell, in_hole ? CONTENT_ZEROS : CONTENT_ORIGINAL, 0, 0);
    }
    return model;
}

void model_destroy(struct model *model)
{
    if (!model)
        return;
    free(model->cells);
    free(model->first_cell);
    free(model->undecided);
    free(model->versions);
    free(model);
}

/* Writes and flushes */

struct model_write model_begin_fill(struct model *model, struct range range, content_t content)
{
    struct model_write write = {range, content, model_now(model)};

    EACH_CELL (cell, model, range)
        add_version(model, cell, content, write.began, NEVER);
    return write;
}

struct model_write model_begin_write(struct model *model, struct range range, uint8_t *bytes)
{
    pattern_fill(model->salt, ++model->last_content, bytes, range.size_bytes, range.offset);
    return model_begin_fill(model, range, model->last_content);
}

void model_end_write(struct model *model, const struct model_write *write, bool succeeded)
{
    moment_t now = model_now(model);
    bool maybe_dropped = write->began < model->dropped;
    bool replaces = succeeded && !(maybe_dropped && write->began < model->drop_excused);
    bool hides = succeeded && !maybe_dropped;

    EACH_CELL (cell, model, write->range) {
        EACH_VERSION (version, model, cell->live) {
            if (version->began == write->began) {
                version->ended = now;
                version->wavers = !hides;
            } else if (version->ended < write->began) {
                version->hidden = min_u32(version->hidden, hides ? now : NEVER);
                version->replaced = min_u32(version->replaced, replaces ? now : NEVER);
            }
        }
    }
}

void model_cancel_write(struct model *model, const struct model_write *write)
{
    EACH_CELL (cell, model, write->range) {
        EACH_VERSION (version, model, cell->live) {
            if (version->began == write->began)
                version->ended = version->retired = write->began;
        }
        file_retired(model, cell);
    }
}

static void excuse_drop(struct model *model)
{
    if (model->drop_excused >= model->dropped)
        return;
    model->drop_excused = model_now(model);
    for (uint32_t i = 0; i < model->undecided_count; i++) {
        EACH_VERSION (version, model, model->cells[model->undecided[i]].live)
            version->replaced = version->hidden == NEVER ? NEVER : version->replaced;
    }
}

void model_end_flush(struct model *model, moment_t began, bool succeeded)
{
    moment_t now = model_now(model);
    uint32_t kept = 0;

    if (!succeeded) {
        excuse_drop(model);
        return;
    }
    for (uint32_t i = 0; i < model->undecided_count; i++) {
        struct cell *cell = &model->cells[model->undecided[i]];

        EACH_VERSION (version, model, cell->live)
            version->retired = version->replaced < began ? now : NEVER;
        file_retired(model, cell);
        cell->listed = model->versions[cell->live].next != 0;
        if (cell->listed)
            model->undecided[kept++] = model->undecided[i];
    }
    model->undecided_count = kept;
}

/* Crashes */

void model_kill(struct model *model)
{
    moment_t now = model_now(model);

    excuse_drop(model);
    for (uint32_t i = 0; i < model->undecided_count; i++) {
        EACH_VERSION (version, model, model->cells[model->undecided[i]].live)
            version->ended = min_u32(version->ended, now);
    }
}

void model_cut_power(struct model *model)
{
    model_kill(model);
    for (uint32_t i = 0; i < model->undecided_count; i++) {
        EACH_VERSION (version, model, model->cells[model->undecided[i]].live) {
            version->hidden = version->replaced = NEVER;
            version->wavers = false;
            version->predates_cut = true;
        }
    }
}

void model_drop_unflushed(struct model *model)
{
    model->dropped = model_now(model);
    for (uint32_t i = 0; i < model->undecided_count; i++) {
        EACH_VERSION (version, model, model->cells[model->undecided[i]].live) {
            version->hidden = NEVER;
            version->wavers = true;
        }
    }
}

void model_strand_unflushed(struct model *model)
{
    for (uint32_t i = 0; i < model->undecided_count; i++) {
        EACH_VERSION (version, model, model->cells[model->undecided[i]].live)
            version->replaced = NEVER;
    }
}

/* Checks */

static void print_history(const struct model *model, const struct cell *cell)
{
    uint32_t lists[] = {cell->live, cell->past};
    uint32_t lines = 0;

    (void)fprintf(stderr, "history of \"%s\" %u+%u (block %lu); write 0 is zeros, -2 a trim:\n",
                  model->name, cell->offset, cell[1].offset - cell->offset,
                  cell->offset / BLOCK_BYTES);
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        EACH_VERSION (version, model, lists[i]) {
            if (lines++ < HISTORY_LINES)
                (void)fprintf(stderr, "  write %d: began %d, ended %d, hidden %d, retired %d%s%s\n",
                              (int)version->content, (int)version->began, (int)version->ended,
                              (int)version->hidden, (int)version->retired,
                              version->wavers ? ", in doubt" : "",
                              version->predates_cut ? ", unflushed at a cut" : "");
        }
    }
}

static _Noreturn void report_wrong(const struct model *model, const struct cell *cell,
                                   const char *what, content_t found, moment_t began)
{
    print_history(model, cell);
    if (found == CONTENT_GARBAGE)
        report_failure("%s has garbage at %u of \"%s\"", what, cell->offset, model->name);
    report_failure("%s has write %u at %u of \"%s\", which is wrong at moment %u", what, found,
                   cell->offset, model->name, began);
}

static content_t recognise(const struct model *model, const struct cell *cell, const uint8_t *bytes)
{
    content_t found =
        pattern_recognise(model->salt, bytes, cell[1].offset - cell->offset, cell->offset);
    return found <= model->last_content ? found : CONTENT_GARBAGE;
}

static bool matches(const struct version *version, content_t found)
{
    return version->content == found ||
           (version->content == CONTENT_ANY && found != CONTENT_GARBAGE);
}

static bool may_read(const struct model *model, const struct cell *cell, content_t found,
                     moment_t began)
{
    EACH_VERSION (version, model, cell->live) {
        if (version->hidden > began && matches(version, found))
            return true;
    }
    EACH_VERSION (version, model, cell->past) {
        if (version->hidden > began && matches(version, found))
            return true;
    }
    return false;
}

/* Versions that were complete before the read, and that it did not find, lost to one that it did.
 */
static void settle(struct model *model, struct cell *cell, content_t found, moment_t began)
{
    bool found_live = false;
    bool found_durable = true;

    EACH_VERSION (version, model, cell->live) {
        if (version->hidden <= began)
            continue;
        if (version->wavers || version->content == CONTENT_ANY)
            return;
        if (version->content != found)
            continue;
        if (version->ended > began)
            return;
        found_live = true;
        found_durable &= version->predates_cut;
    }
    if (!found_live)
        return;
    EACH_VERSION (version, model, cell->live) {
        if (version->content == found || version->ended > began)
            continue;
        version->hidden = min_u32(version->hidden, model->now);
        version->replaced = min_u32(version->replaced, model->now);
        if (found_durable && version->predates_cut)
            version->retired = model->now;
    }
    file_retired(model, cell);
}

void model_check_read(struct model *model, struct range range, const uint8_t *bytes, moment_t began)
{
    model_now(model);
    EACH_CELL (cell, model, range) {
        content_t found = recognise(model, cell, bytes + (cell->offset - range.offset));

        if (!may_read(model, cell, found, began))
            report_wrong(model, cell, "a read", found, began);
        if (cell->listed)
            settle(model, cell, found, began);
    }
}

void model_check_zeros(struct model *model, struct range range, moment_t began)
{
    EACH_CELL (cell, model, range) {
        if (!may_read(model, cell, CONTENT_ZEROS, began))
            report_wrong(model, cell, "an extent of zeros", CONTENT_ZEROS, began);
    }
}

void model_check_image(struct model *model, const uint8_t *image, moment_t began)
{
    for (const struct cell *cell = model->cells; cell->offset < model->size_bytes; cell++) {
        content_t found = recognise(model, cell, image + cell->offset);

        if (!may_read(model, cell, found, began))
            report_wrong(model, cell, "the drained backend", found, began);
    }
}

/* The first moment from `since` on at which a power cut could have left `found` in the cell. */
static moment_t first_possible(const struct model *model, const struct cell *cell, content_t found,
                               moment_t since)
{
    uint32_t lists[] = {cell->live, cell->past};
    moment_t first = NEVER;

    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        EACH_VERSION (version, model, lists[i]) {
            moment_t moment = max_u32(version->began, since);
            if (matches(version, found) && moment < version->retired)
                first = min_u32(first, moment);
            if (first == since)
                return first;
        }
    }
    return first;
}

void model_check_past_state(struct model *model, const uint8_t *image, moment_t since)
{
    content_t *found = must_allocate(model->cell_count * sizeof(*found));
    const struct cell *newest = NULL;

    for (uint32_t i = 0; i < model->cell_count; i++)
        found[i] = recognise(model, &model->cells[i], image + model->cells[i].offset);

    for (uint32_t i = 0, agreed = 0; agreed < model->cell_count; agreed++) {
        moment_t moment = first_possible(model, &model->cells[i], found[i], since);

        if (moment == NEVER) {
            if (newest)
                print_history(model, newest);
            report_wrong(model, &model->cells[i], "the backend is no past state: it", found[i],
                         since);
        }
        if (moment > since) {
            since = moment;
            newest = &model->cells[i];
            agreed = 0;
        }
        i = i + 1 < model->cell_count ? i + 1 : 0;
    }
    free(found);
}
