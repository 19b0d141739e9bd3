#include "common/cipher.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/secret.h"

enum {
    KEY_BYTES = 32,
    MIN_KEY_FILE_BYTES = 16,
    MAX_KEY_FILE_BYTES = 16384,
    LONG_NONCE_BYTES = crypto_aead_xchacha20poly1305_ietf_NPUBBYTES,
};

struct user_key {
    uint8_t digest[KEY_BYTES];
};

struct cipher {
    crypto_aead_aes256gcm_state aes;
    uint8_t master[KEY_BYTES];
    enum cipher_algorithm algorithm;
    struct runtime *runtime;
    unsigned __int128 first_nonce;
    /* On a cache line of its own, so that sealing does not slow down opening. */
    _Alignas(64) _Atomic uint64_t seals;
};

/* The layout of a wrapped key. Its header is authenticated. */
struct envelope {
    struct {
        uint8_t algorithm;
        uint8_t reserved[23];
        uint8_t salt[32];
    } header;
    uint8_t nonce[LONG_NONCE_BYTES];
    uint8_t master[KEY_BYTES];
    uint8_t tag[16];
};
_Static_assert(sizeof(struct envelope) == sizeof(struct wrapped_key), "the format fixes the size");

int user_key_from_bytes(const void *bytes, size_t size_bytes, struct user_key **key)
{
    if (size_bytes < MIN_KEY_FILE_BYTES)
        return -EINVAL;
    *key = secret_alloc(sizeof(**key));
    if (!*key)
        return -ENOMEM;
    crypto_generichash((*key)->digest, KEY_BYTES, bytes, size_bytes, NULL, 0);
    return 0;
}

static int read_key_file(int fd, const char *path, uint8_t *bytes, size_t *size_bytes,
                         struct error *error)
{
    struct stat status;
    if (fstat(fd, &status))
        return error_set(error, errno, "cannot examine key file %s: %m", path);
    if (S_ISDIR(status.st_mode))
        return error_set(error, EISDIR, "key file %s is a directory; name the file itself", path);
    if (status.st_mode & (S_IRGRP | S_IWGRP | S_IROTH | S_IWOTH))
        return error_set(
            error, EPERM,
            "key file %s is open to other users (permissions %04o); run chmod 600 on it", path,
            status.st_mode & 07777);

    while (*size_bytes <= MAX_KEY_FILE_BYTES) {
        ssize_t got =
            TEMP_FAILURE_RETRY(read(fd, bytes + *size_bytes, MAX_KEY_FILE_BYTES + 1 - *size_bytes));
        if (got < 0)
            return error_set(error, errno, "cannot read key file %s: %m", path);
        if (!got)
            break;
        *size_bytes += (size_t)got;
    }
    if (*size_bytes < MIN_KEY_FILE_BYTES || *size_bytes > MAX_KEY_FILE_BYTES)
        return error_set(error, EINVAL,
                         "key file %s is too %s: a key has %d to %d bytes; make one with "
                         "(umask 077; head -c 32 /dev/urandom > FILE)",
                         path, *size_bytes < MIN_KEY_FILE_BYTES ? "short" : "long",
                         MIN_KEY_FILE_BYTES, MAX_KEY_FILE_BYTES);
    return 0;
}

static int out_of_memory(struct error *error)
{
    return error_set(error, ENOMEM, "there is no memory left for a key");
}

int user_key_load(const char *path, struct user_key **key, struct error *error)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    if (fd < 0)
        return error_set(error, errno, "cannot open key file %s: %m; check its path", path);

    size_t size_bytes = 0;
    uint8_t *bytes = secret_alloc(MAX_KEY_FILE_BYTES + 1);
    int err = bytes ? read_key_file(fd, path, bytes, &size_bytes, error) : out_of_memory(error);
    if (!err && user_key_from_bytes(bytes, size_bytes, key))
        err = out_of_memory(error);
    secret_free(bytes);
    close(fd);
    return err;
}

void user_key_free(struct user_key *key)
{
    secret_free(key);
}

/* Readies a cipher whose master key is in place, or frees it. */
static int activate(struct cipher *cipher, struct runtime *runtime, enum cipher_algorithm algorithm,
                    struct cipher **out, struct error *error)
{
    int err = 0;
    if (algorithm == CIPHER_AES_256_GCM && crypto_aead_aes256gcm_is_available())
        crypto_aead_aes256gcm_beforenm(&cipher->aes, cipher->master);
    else if (algorithm == CIPHER_AES_256_GCM)
        err = error_set(error, ENOTSUP,
                        "the array is encrypted with AES-256-GCM, for which this CPU has no "
                        "instructions; open it on a host that has them");
    else if (algorithm != CIPHER_XCHACHA20_POLY1305)
        err = error_set(error, ENOTSUP, "the array uses an unknown cipher (%u); upgrade Larder",
                        algorithm);
    if (err) {
        cipher_free(cipher);
        return err;
    }
    cipher->runtime = runtime;
    cipher->algorithm = algorithm;
    runtime_random(runtime, &cipher->first_nonce, sizeof(cipher->first_nonce));
    *out = cipher;
    return 0;
}

int cipher_create_for(struct runtime *runtime, enum cipher_algorithm algorithm,
                      struct cipher **cipher, struct error *error)
{
    struct cipher *made = secret_alloc(sizeof(*made));
    if (!made)
        return out_of_memory(error);
    runtime_random(runtime, made->master, KEY_BYTES);
    return activate(made, runtime, algorithm, cipher, error);
}

int cipher_create(struct runtime *runtime, struct cipher **cipher, struct error *error)
{
    bool has_aes = sodium_init() >= 0 && crypto_aead_aes256gcm_is_available();
    return cipher_create_for(runtime, has_aes ? CIPHER_AES_256_GCM : CIPHER_XCHACHA20_POLY1305,
                             cipher, error);
}

/* A key file holds random bytes, not a password, so nothing is gained by a slow derivation. */
static void derive_wrapping_key(const struct user_key *key, const struct envelope *envelope,
                                uint8_t wrapping[KEY_BYTES])
{
    crypto_generichash(wrapping, KEY_BYTES, envelope->header.salt, sizeof(envelope->header.salt),
                       key->digest, KEY_BYTES);
}

void cipher_wrap(const struct cipher *cipher, const struct user_key *key, struct wrapped_key *out)
{
    struct envelope envelope = {.header.algorithm = (uint8_t)cipher->algorithm};
    uint8_t wrapping[KEY_BYTES];

    runtime_random(cipher->runtime, envelope.header.salt, sizeof(envelope.header.salt));
    runtime_random(cipher->runtime, envelope.nonce, sizeof(envelope.nonce));
    derive_wrapping_key(key, &envelope, wrapping);
    crypto_aead_xchacha20poly1305_ietf_encrypt_detached(
        envelope.master, envelope.tag, NULL, cipher->master, KEY_BYTES,
        (const uint8_t *)&envelope.header, sizeof(envelope.header), NULL, envelope.nonce, wrapping);
    sodium_memzero(wrapping, sizeof(wrapping));
    memcpy(out->bytes, &envelope, sizeof(envelope));
}

int cipher_unwrap(struct runtime *runtime, const struct wrapped_key *wrapped,
                  const struct user_key *key, struct cipher **cipher, struct error *error)
{
    struct envelope envelope;
    uint8_t wrapping[KEY_BYTES];
    struct cipher *made = secret_alloc(sizeof(*made));
    if (!made)
        return out_of_memory(error);

    memcpy(&envelope, wrapped->bytes, sizeof(envelope));
    derive_wrapping_key(key, &envelope, wrapping);
    int refused = crypto_aead_xchacha20poly1305_ietf_decrypt_detached(
        made->master, NULL, envelope.master, KEY_BYTES, envelope.tag,
        (const uint8_t *)&envelope.header, sizeof(envelope.header), envelope.nonce, wrapping);
    sodium_memzero(wrapping, sizeof(wrapping));
    if (refused) {
        cipher_free(made);
        return error_set(error, EACCES, "wrong key for this array; check key-file=");
    }
    return activate(made, runtime, envelope.header.algorithm, cipher, error);
}

void cipher_free(struct cipher *cipher)
{
    secret_free(cipher);
}

const char *cipher_name(const struct cipher *cipher)
{
    return cipher->algorithm == CIPHER_AES_256_GCM ? "aes-256-gcm" : "xchacha20-poly1305";
}

static void take_nonce(struct cipher *cipher, struct seal *seal)
{
    unsigned __int128 nonce =
        cipher->first_nonce + atomic_fetch_add_explicit(&cipher->seals, 1, memory_order_relaxed);
    uint64_t words[2] = {htole64((uint64_t)nonce), htole64((uint64_t)(nonce >> 64))};
    memcpy(seal->nonce, words, sizeof(seal->nonce));
}

void cipher_seal(struct cipher *cipher, const void *context, size_t context_bytes, const void *in,
                 void *out, size_t size_bytes, struct seal *seal)
{
    take_nonce(cipher, seal);
    if (cipher->algorithm == CIPHER_AES_256_GCM) {
        crypto_aead_aes256gcm_encrypt_detached_afternm(out, seal->tag, NULL, in, size_bytes,
                                                       context, context_bytes, NULL, seal->nonce,
                                                       &cipher->aes);
        return;
    }
    uint8_t nonce[LONG_NONCE_BYTES] = {0};
    memcpy(nonce, seal->nonce, sizeof(seal->nonce));
    crypto_aead_xchacha20poly1305_ietf_encrypt_detached(
        out, seal->tag, NULL, in, size_bytes, context, context_bytes, NULL, nonce, cipher->master);
}

bool cipher_open(const struct cipher *cipher, const void *context, size_t context_bytes,
                 const void *in, void *out, size_t size_bytes, const struct seal *seal)
{
    if (cipher->algorithm == CIPHER_AES_256_GCM)
        return !crypto_aead_aes256gcm_decrypt_detached_afternm(out, NULL, in, size_bytes, seal->tag,
                                                               context, context_bytes, seal->nonce,
                                                               &cipher->aes);

    uint8_t nonce[LONG_NONCE_BYTES] = {0};
    memcpy(nonce, seal->nonce, sizeof(seal->nonce));
    return !crypto_aead_xchacha20poly1305_ietf_decrypt_detached(
        out, NULL, in, size_bytes, seal->tag, context, context_bytes, nonce, cipher->master);
}
