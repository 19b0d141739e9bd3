/* The declaration of every key. The defaults are in options.c and settings_init(). */
#include "common/setting-types.h"
#include "common/units.h"

#define GLOBAL(field) offsetof(struct settings, field)
#define VOLUME(field) offsetof(struct volume_settings, field)

enum {
    /* The cache filter owns the array when the array filter is not stacked. */
    ARRAY = LAYER_ARRAY | LAYER_CACHE,
    EVERY_LAYER = LAYER_PLUGIN | LAYER_FAULT | LAYER_DELTA | ARRAY,
    VOLUME_OPTION = SETTING_PER_VOLUME | SETTING_INHERITED,
    LIVE_VOLUME_OPTION = VOLUME_OPTION | SETTING_LIVE,
};

const struct setting setting_table[] = {
    {"backend", &type_device, VOLUME(backend), LAYER_PLUGIN, SETTING_PER_VOLUME | SETTING_ONCE,
     "The slow disk."},
    {"member", &type_devices, VOLUME(members), LAYER_PLUGIN, SETTING_PER_VOLUME,
     "A member of a RAID made by larder format-raid, in place of backend."},
    {"ssd", &type_devices, GLOBAL(ssds), ARRAY, 0,
     "An SSD of the array, in any order. An absent one leaves the array degraded."},
    {"domain", &type_domains, GLOBAL(domains), ARRAY, 0,
     "The failure domain of the ssd before it, which larder format --config records. Copies and "
     "parity never share a domain."},
    {"spare", &type_devices, GLOBAL(spares), ARRAY, 0,
     "A device that is overwritten and joins the array when an SSD fails."},
    {"log", &type_device, GLOBAL(log), ARRAY, SETTING_ONCE,
     "A further home for the copies of classes 0 and 1. It is written in sequence and serves no "
     "hits."},
    {"key-file", &type_file, GLOBAL(key_file), ARRAY, 0,
     "The key of an encrypted array. Only its owner may be able to read it."},

    {"mode", &type_mode, VOLUME(options.mode), LAYER_CACHE, LIVE_VOLUME_OPTION,
     "When a write reaches the backend: later; before it is acknowledged; later, in the order of "
     "the client's flushes; or at once, with nothing cached."},
    {"write-allocate", &type_bool, VOLUME(options.write_allocate), LAYER_CACHE, LIVE_VOLUME_OPTION,
     "Whether a write to a block that is not cached enters the cache. false is write-around."},
    {"destage", &type_destage, VOLUME(options.destage), LAYER_CACHE, LIVE_VOLUME_OPTION,
     "Dirty data goes to the backend above the dirty limit and on a drain. idle also sends it "
     "whenever the backend has nothing to do."},
    {"sequential-cutoff", &type_size_or_off, VOLUME(options.sequential_cutoff_bytes), LAYER_CACHE,
     LIVE_VOLUME_OPTION, "A sequential run bypasses the cache once it is longer than this."},
    {"min-cache", &type_size, VOLUME(options.min_cache_bytes), LAYER_CACHE, LIVE_VOLUME_OPTION,
     "The flash that other volumes cannot take from a volume."},
    {"max-cache", &type_size_or_off, VOLUME(options.max_cache_bytes), LAYER_CACHE,
     LIVE_VOLUME_OPTION, "The most data that a volume may have cached."},
    {"lag-limit", &type_seconds, VOLUME(options.lag_limit_s), LAYER_CACHE, LIVE_VOLUME_OPTION,
     "In ordered mode, how far the backend may fall behind in time."},
    {"lag-limit-size", &type_size_or_off, VOLUME(options.lag_limit_bytes), LAYER_CACHE,
     LIVE_VOLUME_OPTION, "In ordered mode, how far the backend may fall behind in data."},
    {"backend-changed", &type_backend_changed, VOLUME(options.backend_changed), LAYER_CACHE,
     VOLUME_OPTION,
     "What to do with dirty data if the backend is not as Larder left it: refuse to start, keep "
     "the data and write it over the backend, or discard it. Give keep or discard for one start "
     "only."},
    {"delta-sync", &type_bool, VOLUME(options.delta_sync), LAYER_DELTA | LAYER_CACHE,
     LIVE_VOLUME_OPTION,
     "Make each delta durable before its data is written, so that losing a RAID member during a "
     "power cut loses nothing."},
    {"delta-whole-blocks", &type_bool, VOLUME(options.delta_whole_blocks),
     LAYER_DELTA | LAYER_CACHE, LIVE_VOLUME_OPTION,
     "Cache each new version of a block whole, to measure what deltas save."},

    {"class0", &type_protection, GLOBAL(cache.classes[CLASS_METADATA]), ARRAY, SETTING_LIVE,
     "The protection of metadata. N counts all the copies."},
    {"class1", &type_protection, GLOBAL(cache.classes[CLASS_DIRTY]), ARRAY, SETTING_LIVE,
     "The protection of dirty data and deltas."},
    {"class2", &type_protection, GLOBAL(cache.classes[CLASS_HOT]), ARRAY, SETTING_LIVE,
     "The protection of hot clean data."},
    {"class3", &type_protection, GLOBAL(cache.classes[CLASS_COLD]), ARRAY, SETTING_LIVE,
     "The protection of cold clean data."},
    {"parity-budget", &type_percent, GLOBAL(cache.parity_budget_percent), ARRAY, SETTING_LIVE,
     "The share of flash that the redundancy of class 2 may take."},
    {"dirty-limit", &type_percent, GLOBAL(cache.dirty_limit_percent), LAYER_CACHE, SETTING_LIVE,
     "The share of flash that dirty data and its copies may take."},
    {"eviction", &type_eviction, GLOBAL(cache.eviction), LAYER_CACHE, SETTING_LIVE,
     "The policy that chooses what leaves the cache."},
    {"wear-limit", &type_wear, GLOBAL(cache.wear_limit_dwpd), LAYER_CACHE, SETTING_LIVE,
     "Drive writes per day, counting copies, parity and metadata."},
    {"wear-cutoff", &type_bool, GLOBAL(cache.wear_cutoff), LAYER_CACHE, SETTING_LIVE,
     "At the wear limit, stop caching outright instead of narrowing admission in steps. It is "
     "there for comparison."},
    {"scrub-interval", &type_seconds, GLOBAL(cache.scrub_interval_s), ARRAY, SETTING_LIVE,
     "How often everything on the array is verified."},
    {"ssd-timeout", &type_milliseconds, GLOBAL(cache.ssd_timeout_ms), ARRAY, SETTING_LIVE,
     "An SSD that takes longer over one request is taken out."},
    {"rejoin-wait", &type_milliseconds, GLOBAL(cache.rejoin_wait_ms), ARRAY, SETTING_LIVE,
     "How long clean data waits for a remote SSD to come back before it is rebuilt elsewhere."},
    {"backend-timeout", &type_milliseconds, GLOBAL(backend_timeout_ms), LAYER_PLUGIN, 0,
     "How long a request waits for a remote backend, reconnecting included, before it fails."},
    {"salvage", &type_bool, GLOBAL(cache.salvage), ARRAY, 0,
     "Start from what is left of a journal that is damaged on every SSD. Give it for one start "
     "only."},
    {"memory-limit", &type_size_or_auto, GLOBAL(memory_limit_bytes), ARRAY, 0,
     "Refuse to start if the array needs more memory. auto is what the host has available."},

    {"run-dir", &type_directory, GLOBAL(run_dir), EVERY_LAYER, 0,
     "Holds the control socket, the staging file and the default NBD socket. By default it is on "
     "tmpfs, and named after the array's UUID."},
    {"state-dir", &type_directory, GLOBAL(state_dir), EVERY_LAYER, 0,
     "Holds the few facts that must outlive every SSD. By default it is /var/lib/larder for root, "
     "and ~/.local/state/larder for others."},
    {"on-event", &type_command, GLOBAL(on_event), EVERY_LAYER, 0,
     "A shell command to run at each change of state, with LARDER_EVENT and LARDER_MESSAGE in its "
     "environment."},

    {"fault", &type_bool, GLOBAL(fault), LAYER_SERVE, 0,
     "Stack larder-fault, without which no fault can be injected."},
    {"fault-rule", &type_rules, GLOBAL(fault_rules), LAYER_FAULT, 0,
     "A fault to inject, in the words that larder fault takes."},
    {"fault-script", &type_file, GLOBAL(fault_script), LAYER_FAULT, 0,
     "A file with a fault rule on each line."},
    {"fault-seed", &type_number, GLOBAL(fault_seed), LAYER_FAULT, 0,
     "The seed from which random faults repeat."},

    {"delta", &type_tristate, GLOBAL(delta), LAYER_SERVE, 0,
     "Stack larder-delta, which defers a RAID's parity. auto does so for a cached RAID."},
    {"read-only", &type_bool, GLOBAL(read_only), LAYER_SERVE, 0,
     "Refuse writes from clients, and never write to the backend."},
    {"socket", &type_file, GLOBAL(socket), LAYER_SERVE, 0,
     "The Unix socket for clients. By default it is nbd in the run directory."},
    {"listen", &type_address, GLOBAL(listen), LAYER_SERVE, 0,
     "Serve on TCP in place of the Unix socket."},
    {"allow-plaintext", &type_bool, GLOBAL(allow_plaintext), LAYER_SERVE, 0,
     "Allow listen beyond loopback without required TLS. Whoever reaches the port can then read "
     "and write every volume."},
    {"tls", &type_tls, GLOBAL(tls), LAYER_SERVE, 0,
     "Whether clients may (on) or must (require) use TLS. auto requires it once tls-certificates "
     "or tls-psk is given."},
    {"tls-certificates", &type_directory, GLOBAL(tls_certificates), LAYER_SERVE, 0,
     "The directory with ca-cert.pem, server-cert.pem and server-key.pem."},
    {"tls-psk", &type_file, GLOBAL(tls_psk), LAYER_SERVE, 0,
     "A file of pre-shared keys, as psktool writes it."},
    {"tls-verify-peer", &type_bool, GLOBAL(tls_verify_peer), LAYER_SERVE, 0,
     "Admit only clients whose certificate the CA has signed."},
};

const size_t setting_count = COUNT_OF(setting_table);

_Static_assert(COUNT_OF(setting_table) <= 64, "each row needs a bit of volume_settings.given");
