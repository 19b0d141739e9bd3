#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/cipher.h"
#include "tests/support/device-checks.h"

static enum cipher_algorithm aes = CIPHER_AES_256_GCM;
static enum cipher_algorithm xchacha = CIPHER_XCHACHA20_POLY1305;

static struct cipher *cipher_for(void **state)
{
    struct cipher *cipher = NULL;
    int err = cipher_create_for(runtime_system(), *(enum cipher_algorithm *)*state, &cipher, NULL);
    if (err == -ENOTSUP && *state == &aes)
        skip();
    assert_int_equal(err, 0);
    return cipher;
}

static struct user_key *key_from(const char *text)
{
    struct user_key *key;
    assert_int_equal(user_key_from_bytes(text, strlen(text), &key), 0);
    return key;
}

static void sealed_data_opens_and_any_change_is_noticed(void **state)
{
    struct cipher *cipher = cipher_for(state);
    uint8_t plain[301];
    uint8_t opened[sizeof(plain)];
    struct {
        uint8_t context[9];
        uint8_t data[sizeof(plain)];
        struct seal seal;
    } stored = {.context = "block 17"};

    fill_versioned(plain, sizeof(plain), 0, 1);
    memcpy(stored.data, plain, sizeof(plain));
    cipher_seal(cipher, stored.context, 9, stored.data, stored.data, sizeof(plain), &stored.seal);
    assert_null(memmem(stored.data, sizeof(plain), plain + 64, 8));

    for (uint8_t *byte = (uint8_t *)&stored; byte < (uint8_t *)(&stored + 1); byte++) {
        *byte ^= 0x10;
        assert_false(cipher_open(cipher, stored.context, 9, stored.data, opened, sizeof(plain),
                                 &stored.seal));
        *byte ^= 0x10;
    }
    assert_true(cipher_open(cipher, stored.context, 9, stored.data, stored.data, sizeof(plain),
                            &stored.seal));
    assert_memory_equal(stored.data, plain, sizeof(plain));
    cipher_free(cipher);
}

static void only_the_right_key_unwraps_and_nonces_start_afresh(void **state)
{
    struct cipher *cipher = cipher_for(state);
    struct user_key *right = key_from("the right key, long enough");
    struct user_key *wrong = key_from("the wrong key, long enough");
    struct wrapped_key wrapped;
    struct cipher *again;
    struct seal seals[3];
    char data[8] = "secret";

    cipher_wrap(cipher, right, &wrapped);
    assert_int_equal(cipher_unwrap(runtime_system(), &wrapped, wrong, &again, NULL), -EACCES);
    for (size_t i = 0; i < sizeof(wrapped.bytes); i++) {
        wrapped.bytes[i] ^= 3;
        assert_int_equal(cipher_unwrap(runtime_system(), &wrapped, right, &again, NULL), -EACCES);
        wrapped.bytes[i] ^= 3;
    }
    assert_int_equal(cipher_unwrap(runtime_system(), &wrapped, right, &again, NULL), 0);
    assert_string_equal(cipher_name(again), cipher_name(cipher));

    cipher_seal(cipher, NULL, 0, data, data, sizeof(data), &seals[0]);
    assert_true(cipher_open(again, NULL, 0, data, data, sizeof(data), &seals[0]));
    assert_string_equal(data, "secret");
    cipher_seal(cipher, NULL, 0, data, data, sizeof(data), &seals[1]);
    cipher_seal(again, NULL, 0, data, data, sizeof(data), &seals[2]);
    for (size_t i = 0; i < 3; i++)
        assert_memory_not_equal(seals[i].nonce, seals[(i + 1) % 3].nonce, sizeof(seals[i].nonce));

    cipher_free(again);
    cipher_free(cipher);
    user_key_free(right);
    user_key_free(wrong);
}

static void all_ones(struct runtime *runtime, void *buffer, size_t size_bytes)
{
    (void)runtime;
    memset(buffer, 0xff, size_bytes);
}

static void the_runtime_decides_every_byte_and_nonces_carry(void **state)
{
    struct runtime runtime = {.random = all_ones};
    struct user_key *key = key_from("sixteen bytes ok");
    struct {
        struct wrapped_key wrapped;
        struct seal seals[2];
        uint8_t data[16];
    } runs[2] = {0};

    (void)state;
    for (size_t run = 0; run < 2; run++) {
        struct cipher *cipher;
        assert_int_equal(cipher_create(&runtime, &cipher, NULL), 0);
        cipher_wrap(cipher, key, &runs[run].wrapped);
        for (size_t i = 0; i < 2; i++)
            cipher_seal(cipher, NULL, 0, runs[run].data, runs[run].data, 16, &runs[run].seals[i]);
        cipher_free(cipher);
    }
    assert_memory_equal(&runs[0], &runs[1], sizeof(runs[0]));
    assert_memory_equal(runs[0].seals[1].nonce, (uint8_t[12]){0}, 12);
    user_key_free(key);
}

static void assert_key_file(uint64_t size_bytes, mode_t mode, int code, const char *words)
{
    struct user_key *key = NULL;
    struct error error = {""};

    make_sparse_file("key", size_bytes);
    assert_int_equal(chmod("key", mode), 0);
    assert_int_equal(user_key_load("key", &key, &error), -code);
    assert_non_null(strstr(error.text, words));
    user_key_free(key);
}

static void a_key_file_must_be_private_and_of_a_keys_size(void **state)
{
    struct user_key *key;
    (void)state;
    assert_int_equal(user_key_load("key", &key, NULL), -ENOENT);
    assert_int_equal(user_key_load(".", &key, NULL), -EISDIR);
    assert_key_file(32, 0600, 0, "");
    assert_key_file(32, 0640, EPERM, "chmod 600");
    assert_key_file(32, 0604, EPERM, "chmod 600");
    assert_key_file(15, 0600, EINVAL, "too short");
    assert_key_file(MIB, 0600, EINVAL, "too long");
}

static bool has_locked_memory(void)
{
    char line[256];
    bool locked = false;
    FILE *status = fopen("/proc/self/status", "re");

    while (fgets(line, sizeof(line), status))
        locked |= !strncmp(line, "VmLck:", 6) && strtoul(line + 6, NULL, 10);
    (void)fclose(status);
    return locked;
}

static void keys_stay_locked_in_the_child_of_a_fork(void **state)
{
    int status;
    (void)state;
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
    skip(); /* the sanitizers turn mlock into nothing */
#endif
    assert_false(has_locked_memory());
    struct user_key *key = key_from("a key that must not reach swap");
    assert_true(has_locked_memory());

    pid_t child = fork();
    if (!child)
        _exit(has_locked_memory() ? 0 : 1);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    user_key_free(key);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(keys_stay_locked_in_the_child_of_a_fork),
        cmocka_unit_test_prestate(sealed_data_opens_and_any_change_is_noticed, &aes),
        cmocka_unit_test_prestate(sealed_data_opens_and_any_change_is_noticed, &xchacha),
        cmocka_unit_test_prestate(only_the_right_key_unwraps_and_nonces_start_afresh, &aes),
        cmocka_unit_test_prestate(only_the_right_key_unwraps_and_nonces_start_afresh, &xchacha),
        cmocka_unit_test(the_runtime_decides_every_byte_and_nonces_carry),
        IN_FOLDER(a_key_file_must_be_private_and_of_a_keys_size),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
