/* Authenticated encryption for everything that an array stores.
 *
 * A random master key encrypts the data. The superblock holds it wrapped under the user's key, so
 * changing that key rewrites no data. Keys stay in locked memory. Calls are thread-safe.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/error.h"
#include "common/runtime.h"

/* What is stored beside each encrypted piece. */
struct seal {
    uint8_t nonce[12];
    uint8_t tag[16];
};

/* The algorithm, a salt and the wrapped master key, as the superblock holds them. */
struct wrapped_key {
    uint8_t bytes[128];
};

struct user_key;

/* Refuses a file that others can read, or one too short to be a key. */
int user_key_load(const char *path, struct user_key **key, struct error *error);
int user_key_from_bytes(const void *bytes, size_t size_bytes, struct user_key **key);
void user_key_free(struct user_key *key);

struct cipher;

/* Makes a master key, for AES-256-GCM where the CPU has it and XChaCha20-Poly1305 elsewhere. */
int cipher_create(struct runtime *runtime, struct cipher **cipher, struct error *error);

/* The values are part of the on-disk format. */
enum cipher_algorithm {
    CIPHER_AES_256_GCM = 1,
    CIPHER_XCHACHA20_POLY1305 = 2,
};

/* Returns -ENOTSUP if this CPU cannot run the algorithm. */
int cipher_create_for(struct runtime *runtime, enum cipher_algorithm algorithm,
                      struct cipher **cipher, struct error *error);
void cipher_wrap(const struct cipher *cipher, const struct user_key *key, struct wrapped_key *out);
/* Returns -EACCES for a wrong key. */
int cipher_unwrap(struct runtime *runtime, const struct wrapped_key *wrapped,
                  const struct user_key *key, struct cipher **cipher, struct error *error);
void cipher_free(struct cipher *cipher);
const char *cipher_name(const struct cipher *cipher);

/* `context` is authenticated but not stored. `in` and `out` may be the same buffer.
 *
 * Nonces count up from a random 96-bit start that each process draws anew, so neither a crash nor
 * a rollback of the devices makes one repeat.
 */
void cipher_seal(struct cipher *cipher, const void *context, size_t context_bytes, const void *in,
                 void *out, size_t size_bytes, struct seal *seal);
/* Returns false, leaving `out` undefined, unless it is what was sealed. */
bool cipher_open(const struct cipher *cipher, const void *context, size_t context_bytes,
                 const void *in, void *out, size_t size_bytes, const struct seal *seal);
