/* Keeps the notes of an array or a RAID (see state-dir.h) up to date while it is served.
 *
 * Where state-dir cannot be written, they are kept in the run directory, so that at least a
 * restart finds them. Calls are thread-safe.
 */
#pragma once

#include "service/json.h"
#include "service/state-dir.h"

struct server;

struct notes {
    struct server *server;
    struct uuid_string uuid;
    pthread_mutex_t lock;
    json_t *object; /* NULL until it is opened */
    bool warned;
    uint64_t recorded_hash; /* of the volumes as they were last recorded; 0: none */
};

/* The server must hold its run directory. */
void notes_open(struct notes *notes, struct server *server, const char *uuid);
void notes_close(struct notes *notes);

/* The paths that commands have added, in an array that the caller releases. */
json_t *notes_joined(struct notes *notes);
/* Whether a command took the device out, so that it is no mistake if it is still listed. */
bool notes_is_retired(struct notes *notes, const char *path);
/* Whether the last start went ahead with this path in ssd=. */
bool notes_was_listed(struct notes *notes, const char *path);
/* Call before the device is written, so that no crash can hide a member. */
void notes_join(struct notes *notes, const char *path);
void notes_retire(struct notes *notes, const char *path);
/* For a path that the configuration lists and that is in use: it needs no note any more. */
void notes_forget(struct notes *notes, const char *path);

/* Whether the array has served this backend as this volume. False for notes that are not open. */
bool notes_know_volume(struct notes *notes, const char *name, const char *backend);

/* Records the listed SSDs and the volumes. */
void notes_record_start(struct server *server);

enum note_occasion {
    NOTE_ROUTINE,
    NOTE_NOW,
    NOTE_FINAL, /* no client can write any more, so the counts are exact */
};
/* Records each volume's backend and dirty bytes, if they have changed. */
void notes_record_volumes(struct server *server, enum note_occasion occasion);
