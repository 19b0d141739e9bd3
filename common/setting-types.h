/* The kinds of value that a setting can have: how each is read, printed and described. */
#pragma once

#include "common/settings.h"

enum setting_storage {
    STORED_PLAIN,  /* `size_bytes` of memory that may be copied */
    STORED_STRING, /* char * */
    STORED_LIST,   /* struct string_list, with an item for each time that the key is given */
};

/* The first word for a value is its plain spelling. */
struct choice {
    const char *word;
    uint32_t value;
};

struct setting_type {
    const char *syntax;   /* for the reference */
    const char *expected; /* completes "expected ..." */
    enum setting_storage storage;

    /* For plain values. parse() returns -EINVAL or -ERANGE. */
    size_t size_bytes;
    int (*parse)(const struct setting_type *type, const char *text, void *value);
    struct value_text (*print)(const struct setting_type *type, const void *value);
    const struct choice *choices; /* ends with a row of zeros */
    const char *zero_word;        /* what 0 is called */
    uint32_t unit_ms;             /* of a duration */

    /* For strings and lists: gives the text to store, which the caller frees. */
    int (*resolve)(const char *text, const char *directory, char **resolved);
};

extern const struct setting_type type_bool, type_tristate, type_mode, type_destage, type_eviction,
    type_backend_changed, type_tls, type_protection, type_percent, type_wear, type_number,
    type_size, type_size_or_off, type_size_or_auto, type_milliseconds, type_seconds;
extern const struct setting_type type_device, type_devices, type_file, type_directory, type_command,
    type_rules, type_domains, type_address;

/* Makes a path, or the socket in a URI, absolute. The caller frees the result. */
int device_name_resolve(const char *name, char **resolved, struct error *error);

struct address {
    char host[256]; /* "": every address */
    uint16_t port;
};
/* Takes HOST:PORT, [IPV6]:PORT, :PORT, or a bare PORT on localhost. */
int address_parse(const char *text, struct address *address);
