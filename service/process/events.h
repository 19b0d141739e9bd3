/* Where the server's log goes, and the operator's on-event command.
 *
 * Lines go to standard error, or to syslog once a server in the background is ready. The command
 * runs for one event at a time, on a thread of its own, so it cannot hold up the engine.
 */
#pragma once

/* Call before nbdkit forks, which takes standard error away. */
void events_capture_log(void);
/* Lets go of the starter's standard error, if nbdkit has. */
void events_detach_log(void);

/* Events that came earlier have been kept for the command. `command` may be NULL. */
int events_start(const char *command, const char *run_dir);
/* Gives the command a moment for the events that are waiting. */
void events_stop(void);
