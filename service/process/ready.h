/* Tells whoever started the server how the start went.
 *
 * Devices and threads cannot be carried across a fork, so the server starts only after nbdkit has
 * forked. The parent is kept waiting inside fork() until the verdict: its exit status then tells
 * the truth, and a --run command finds the server ready. Calls come from the main thread.
 */
#pragma once

#include <stdbool.h>

/* Makes the parent of the next fork() wait. */
void ready_expect_fork(void);
/* From now on, the death of this process counts as a failed start. */
void ready_starting(void);
/* Also writes to the descriptor in READY_FD_VARIABLE. Only the first call counts. */
void ready_report(bool serving);
