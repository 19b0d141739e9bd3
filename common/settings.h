/* Every KEY=VALUE that Larder takes, from a command line, a file or `larder set`.
 *
 * Each key is one row of the table in settings-table.c; parsing, printing and the reference all
 * come from that row. A volume's values are always resolved: a global key reaches every volume
 * that has no value of its own, whichever came first. Paths are stored absolute. A call that fails
 * changes nothing. There is no locking: the owner of a `struct settings` serialises its use.
 */
#pragma once

#include <stddef.h>

#include "common/error.h"
#include "common/options.h"
#include "common/string-list.h"

/* Who consumes a key. The outermost of its layers that is stacked takes it. */
enum setting_layer {
    LAYER_PLUGIN = 1,
    LAYER_FAULT = 2,
    LAYER_DELTA = 4,
    LAYER_CACHE = 8,
    LAYER_ARRAY = 16,
    LAYER_SERVE = 32, /* `larder serve` itself, which does not pass it to nbdkit */
};

enum setting_flags {
    SETTING_PER_VOLUME = 1, /* also spelled volume.NAME.KEY */
    SETTING_INHERITED = 2,  /* the global value is the default of every volume */
    SETTING_LIVE = 4,       /* `larder set` may change it */
    SETTING_ONCE = 8,       /* a second value in one file or command line is a mistake */
};

struct setting_type;

struct setting {
    const char *key;
    const struct setting_type *type;
    size_t offset; /* in struct volume_settings if SETTING_PER_VOLUME, else in struct settings */
    uint32_t layers;
    uint32_t flags;
    const char *help;
};

extern const struct setting setting_table[];
extern const size_t setting_count;

enum tristate {
    TRISTATE_AUTO,
    TRISTATE_FALSE,
    TRISTATE_TRUE,
};

enum tls_use {
    TLS_AUTO, /* required once certificates or a key file are given */
    TLS_OFF,
    TLS_ON,
    TLS_REQUIRE,
};

/* Here and below, a string that was not given is NULL. */
struct volume_settings {
    char name[VOLUME_NAME_BYTES];
    char *backend;
    struct string_list members;
    struct volume_options options;
    uint64_t given; /* a bit for each row of the table */
    uint64_t given_by_source;
};

struct settings {
    /* The global keys. With a backend or members, it is also the export with the empty name. */
    struct volume_settings base;
    struct volume_settings **volumes; /* the named ones, in order of first mention */
    uint32_t volume_count;

    struct string_list ssds;
    struct string_list domains; /* one for each SSD; "" where it has no label */
    struct string_list spares;
    char *log;
    char *key_file;
    struct cache_options cache;
    uint64_t memory_limit_bytes; /* 0: what the host has available */
    uint32_t backend_timeout_ms; /* 0: never */

    char *run_dir;
    char *state_dir;
    char *on_event; /* a shell command */

    struct string_list fault_rules; /* each "NAME ACTION...", as a line of a fault script */
    char *fault_script;
    uint64_t fault_seed;

    /* For `larder serve` only. */
    enum tristate delta;
    bool fault;
    bool read_only;
    char *socket;
    char *listen;
    bool allow_plaintext;
    enum tls_use tls;
    char *tls_certificates;
    char *tls_psk;
    bool tls_verify_peer;

    char *directory; /* what relative paths are relative to; NULL: the current directory */
};

/* Fills in the defaults. */
void settings_init(struct settings *settings);
void settings_free(struct settings *settings);
/* A deep copy, to try a change on. `copy` needs no settings_init(). */
int settings_copy(struct settings *copy, const struct settings *settings);

/* The row of KEY or volume.NAME.KEY, in any letter case, or NULL. */
const struct setting *setting_find(const char *key);
/* Says that the key is unknown, names the nearest known one, and returns -EINVAL. */
int setting_unknown(const char *key, struct error *error);

/* Sets any key. A repeated key such as ssd= adds a value, and a new NAME makes a volume. */
int settings_set(struct settings *settings, const char *key, const char *text, struct error *error);
/* The same for "KEY=VALUE". */
int settings_assign(struct settings *settings, const char *assignment, struct error *error);
/* As `larder set`: refuses a key that is not SETTING_LIVE, and a volume that does not exist. */
int settings_change(struct settings *settings, const char *key, const char *text,
                    struct error *error);
/* Lets what follows override SETTING_ONCE keys. Relative paths will be relative to `directory`,
 * which may be NULL. */
int settings_begin_source(struct settings *settings, const char *directory);

/* Checks what no single key shows: a volume with both a backend and members, one path in two
 * roles, too many devices, and so on. It touches no device, and does not require a backend. */
int settings_check(const struct settings *settings, struct error *error);

/* "" gives `base`. Returns NULL for an unknown name. */
struct volume_settings *settings_volume(const struct settings *settings, const char *name);
void settings_remove_volume(struct settings *settings, const char *name);
int volume_name_check(const char *name, struct error *error);

static inline bool volume_has_backend(const struct volume_settings *volume)
{
    return volume->backend || volume->members.count > 0;
}

/* Whether the global key was given, or still has its default. */
bool settings_given(const struct settings *settings, const char *key);
/* Whether setting the key would replace a value from the same file or command line. */
bool settings_would_replace(const struct settings *settings, const char *key);

enum settings_selection {
    SETTINGS_GIVEN,    /* what settings_set() needs to make an equal copy */
    SETTINGS_IN_FORCE, /* also every global key that has a default */
};

/* Receives the full key and the value in its plain spelling. Nonzero ends the walk. */
typedef int setting_visitor(void *context, const struct setting *setting, const char *key,
                            const char *value);
/* Returns what ended the walk, or 0. */
int settings_visit(const struct settings *settings, enum settings_selection selection,
                   setting_visitor *visit, void *context);

/* Values in their plain spelling, for status and messages. */
struct value_text {
    char text[32];
};
struct value_text protection_text(struct protection protection);
const char *write_mode_name(enum write_mode mode);
const char *eviction_name(enum eviction eviction);
