/* Faults of devices, and the operator's way back from them. */
#pragma once

#include "tests/sim/world.h"

/* Harms an SSD or the log, if the run's features and the tolerance allow. */
void fault_ssd(struct world *world);
/* Harms a backend, and returns when that is over. */
void fault_backend(struct world *world);
/* Cuts the power, and with it loses as many SSDs as the status claims to tolerate. */
void fault_as_claimed(struct world *world);

/* Brings back, replaces, removes or gives up each device that is out, then scrubs and waits.
 * Returns true if that started a new count of the tolerance. */
bool fault_heal(struct world *world);
/* With no other task but the jobs: audits and accepts what is lost, and heals the array. */
void fault_recover_past_tolerance(struct world *world);
