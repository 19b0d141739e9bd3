/* The policy under many threads. It proves the most under ThreadSanitizer. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/units.h"
#include "tests/support/toy-loads.h"

enum {
    THREADS = 4,
    REQUESTS = 20000,
    REQUESTS_PER_CHANGE = 1000,
};

struct client {
    struct toy_cache *toy;
    struct toy_load load;
    uint32_t hits;
};

static void *run_client(void *context)
{
    struct client *client = context;
    for (uint32_t i = 1; i <= REQUESTS; i++) {
        client->hits += toy_read_next(client->toy, &client->load);
        if (i % 4 == 0)
            toy_write(client->toy, client->load.volume, toy_next_block(&client->load));
        if (i % REQUESTS_PER_CHANGE == 0) {
            uint64_t random = hash_u64(client->load.draws);
            toy_set_options(client->toy,
                            &(struct cache_options){.eviction = random % 4,
                                                    .wear_limit_dwpd = random & 4 ? 1000 : 0});
            toy_set_volume(client->toy, 1,
                           (struct volume_options){.max_cache_bytes = random & 8 ? 4 * MIB : 0});
            toy_pass_time(client->toy, 300 * NS_PER_S);
        }
    }
    return NULL;
}

static void clients_get_hits_while_the_settings_change(void **state)
{
    struct toy_cache *toy = toy_create(EVICTION_ADAPTIVE);
    struct client clients[THREADS];
    pthread_t threads[THREADS];
    (void)state;
    for (uint32_t i = 0; i < THREADS; i++) {
        clients[i] = (struct client){toy, {i % 2, 0, 8 * TOY_BLOCKS, true, (uint64_t)i << 32}, 0};
        assert_int_equal(pthread_create(&threads[i], NULL, run_client, &clients[i]), 0);
    }
    for (uint32_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    for (uint32_t i = 0; i < THREADS; i++)
        assert_in_range(clients[i].hits, REQUESTS / 3, REQUESTS);
    toy_free(toy);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(clients_get_hits_while_the_settings_change),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
