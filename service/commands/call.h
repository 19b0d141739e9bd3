/* One request on the control socket, as the function that carries it out sees it.
 *
 * Its arguments have been checked against the table in dispatch.c, so those that are present have
 * the right type. A command returns 0 and fills `reply`, or a negative errno and fills `error`.
 */
#pragma once

#include "service/json.h"
#include "service/server.h"

/* Volumes that are kept from being removed. Starts as zero. */
struct volume_set {
    struct served_volume **volumes;
    size_t count;
};

/* What lasts as long as a connection. Starts as zero but for `server`. */
struct session {
    struct server *server;
    struct cancel cancel;
    struct volume_set held; /* by a checkpoint */
};

struct call {
    struct server *server;
    struct session *session;
    const struct cancel *cancel;
    const json_t *request;
    json_t *reply;
    struct error *error;
    struct volume_set chosen;     /* the volumes that the request names */
    struct served_volume *volume; /* the first of them */
};

static inline bool call_flag(const struct call *call, const char *name)
{
    return json_is_true(json_object_get(call->request, name));
}

static inline const char *call_text(const struct call *call, const char *name)
{
    return json_text_at(call->request, name);
}

/* dispatch.c */

/* Checks the request's shape, and touches no server. */
int request_check(const json_t *request, struct error *error);
/* Gives the reply, whatever becomes of the request. */
json_t *session_answer(struct session *session, const json_t *request);
json_t *refusal_reply(int err, const struct error *error);
void volume_set_let_go(struct server *server, struct volume_set *set);
/* Says why the server has no cache, and returns -ENOTSUP. */
int call_needs_cache(const struct call *call);

/* status.c */
int command_status(struct call *call);

/* data.c */
int command_query(struct call *call);
int command_drain(struct call *call);
int command_wait(struct call *call);
int command_scrub(struct call *call);
int command_lost(struct call *call);
int command_tag(struct call *call);
int command_tags(struct call *call);
int command_hold(struct call *call);
int command_release(struct call *call);
void session_release(struct session *session);

/* configure.c */
int command_set(struct call *call);
int command_settings(struct call *call);
int command_change_key(struct call *call);
int command_fault(struct call *call);

/* volumes.c */
int command_add_volume(struct call *call);
int command_remove_volume(struct call *call);

/* devices.c */
int command_add(struct call *call);
int command_remove(struct call *call);
int command_replace(struct call *call);
