#include "common/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

int error_write(struct error *error, int code, const char *format, ...)
{
    if (!error)
        return -code;

    /* The arguments may quote the text that is being replaced. */
    char text[sizeof(error->text)];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    memcpy(error->text, text, sizeof(text));
    return -code;
}
