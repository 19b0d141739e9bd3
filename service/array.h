/* From the paths in the settings to an open engine. The caller holds the admin lock. */
#pragma once

#include "common/error.h"
#include "service/json.h"

struct held_device;
struct server;

/* What is learnt about the listed SSDs on the way. Starts as zero. */
struct array_search {
    bool labelled;            /* some device has borne a label */
    struct uuid uuid;         /* from that label */
    struct uuid_string array; /* from that label, or else from state-dir; "" if neither knows */
    char witness[1024];       /* the first device that bore it */
    /* Why each listed SSD is of no use; "" and 0 where it is. */
    struct error problems[MAX_LISTED_SSDS];
    int codes[MAX_LISTED_SSDS];
    struct error log_problem;
};

/* Opens the listed SSDs, and finds out which array is meant. Needs no run directory. */
int array_identify(struct server *server, struct array_search *search, struct error *error);
/* Opens the rest: devices that joined later, the log and the spares. Writes to none. */
int array_gather(struct server *server, struct array_search *search, struct error *error);
/* Opens the engine, except for an array that has been abandoned. */
int array_start(struct server *server, const struct array_search *search, struct error *error);

/* Gives each spare that has joined the array its new name. */
void array_name_spares(struct server *server);
/* Hands a held device to the engine as a spare. */
int array_add_spare(struct server *server, struct held_device *held, struct error *error);
