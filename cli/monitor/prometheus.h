/* A status in Prometheus's text format. docs/monitoring.md lists the metrics. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "common/error.h"

/* Adds NAME=VALUE to the object of labels that every sample gets. */
int prometheus_add_label(json_t *labels, const char *assignment, struct error *error);

/* The status should have been asked for with histograms. */
void prometheus_print(FILE *out, const json_t *status, const json_t *labels);
