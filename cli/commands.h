/* The commands. main.c lists them in the order of the help. */
#pragma once

#include "cli/command.h"

extern const struct command format_command, format_raid_command, inspect_command, abandon_command;
extern const struct command serve_command, attach_command, check_command;
extern const struct command status_command, top_command;
extern const struct command drain_command, wait_command, scrub_command, checkpoint_command;
extern const struct command add_command, remove_command, replace_command, change_key_command;
extern const struct command set_command, volume_command, tag_command, lost_command, fault_command;
extern const struct command classify_command;
extern const struct command replay_command;
