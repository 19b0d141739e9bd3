/* The steps that directed cases are made of. SIM_VERBOSE=1 in the environment traces them. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "tests/sim/admin.h"
#include "tests/sim/audit.h"
#include "tests/sim/members.h"
#include "tests/sim/requests.h"
#include "tests/sim/run.h"

/* Call first in main(). An argument names the only case to run. */
void cases_start(int argc, char **argv);

/* Keeps dirty data on flash until it is drained. */
struct shape lazy_shape(uint32_t ssd_count);
/* The same with SSDs of this size, and a journal to match. */
struct shape large_shape(uint32_t ssd_count, uint64_t ssd_bytes);
/* Formatted but not started, and serving. */
struct world *build(const struct shape *shape);
struct world *serve(const struct shape *shape);
struct world *serve_lazy(uint32_t ssd_count);
/* Serving, with the range written to sealed containers and none of it in staging. */
struct world *serve_with_sealed(const struct shape *shape, struct range range);
/* Serving a RAID. The next writes to the range are deferred, and commit their deltas. */
struct world *serve_deferring(uint32_t ssd_count, struct range range);
void cut_power(struct world *world);
void stop(struct world *world);
/* Gives each job one step. Returns whether any had work. */
bool step_jobs(struct world *world);
/* Runs the jobs until none has had anything to do for some seconds. */
void settle(struct world *world);

/* Works through a range in pieces. Reading returns how many blocks failed. */
void write_blocks(struct world_volume *volume, struct range range);
void write_and_flush(struct world_volume *volume, struct range range);
uint64_t read_blocks(struct world_volume *volume, struct range range);
void tag_range(struct world_volume *volume, struct range range, enum data_class data_class);

void lose_disk(struct world *world, uint32_t slot);
void return_disk(struct world *world, uint32_t slot);
/* Requires an error whose text has `words` in it, and no write to any device. */
void assert_open_refused(struct world *world, const char *words);

struct engine_status status_of(struct world *world);
struct volume_status volume_status_of(struct world_volume *volume);
struct range_status query_range(struct world_volume *volume, struct range range);
