#include "common/devices/ceph-library.h"

#ifdef HAVE_RBD
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "common/units.h"

struct ceph_library ceph;
static struct error failure;

static void load(void)
{
#define LIST_FUNCTION(name) {#name, &ceph.name},
    static const struct {
        const char *name;
        void *pointer;
    } functions[] = {CEPH_FUNCTIONS(LIST_FUNCTION)};

    void *library = dlopen("librbd.so.1", RTLD_NOW | RTLD_LOCAL);
    for (size_t i = 0; i < COUNT_OF(functions); i++) {
        void *function = library ? dlsym(library, functions[i].name) : NULL;
        if (!function) {
            error_set(&failure, ENOTSUP, "%s", dlerror());
            return;
        }
        memcpy(functions[i].pointer, &function, sizeof(function));
    }
}

int ceph_library_load(const char *name, struct error *error)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, load);
    if (failure.text[0])
        return error_set(error, ENOTSUP, "%s needs Ceph's librbd (%s); install librbd1", name,
                         failure.text);
    return 0;
}
#endif
