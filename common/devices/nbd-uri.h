/* The parts of an NBD URI that Larder needs for itself. libnbd does the real parsing. */
#pragma once

#include "common/devices/names.h"

/* True for anything of the form nbd...://, so that a misspelt scheme is not taken for a file. */
bool nbd_uri_recognise(const char *name);

/* Without a password, and without any parameter but socket=. */
struct device_name nbd_uri_for_display(const char *uri);

/* The server and the export, spelt the same for every URI that is known to reach them. */
struct device_name nbd_uri_address(const char *uri);

/* Makes the URI's relative paths absolute, under a directory shorter than PATH_MAX. Returns memory
 * that the caller frees, or NULL. */
char *nbd_uri_anchor_at(const char *uri, const char *directory);
/* The same for the current directory, but a socket's path stays as it is if it would not fit. */
char *nbd_uri_anchor(const char *uri);

/* Percent-encodes all but slashes. `escaped` takes three bytes for each of the text, and one. */
void uri_escape(const char *text, char *escaped);
