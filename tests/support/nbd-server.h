/* One stock nbdkit at a time, in a new folder that holds the file "disk" of 4 MiB. */
#pragma once

#include <sys/types.h>

#include "tests/support/device-checks.h"

#define URI "nbd+unix:///?socket=sock"

extern pid_t server;               /* 0 if there is none */
extern _Atomic uint32_t log_lines; /* Larder's, since the set-up */

int set_up_server(void **state);
int tear_down_server(void **state);
#define WITH_SERVER(test) cmocka_unit_test_setup_teardown(test, set_up_server, tear_down_server)

/* These serve URI. The arguments are nbdkit's, and pass through a shell. */
void start_server(const char *arguments);
struct device *serve_and_open(const char *arguments);
/* Serves on a free port of the loopback interface. */
struct device *serve_over_tcp_and_open(const char *arguments);

void kill_server(void);
void freeze_server(void);
