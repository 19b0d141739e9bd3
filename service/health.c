#include "service/health.h"

#include "common/log.h"

const char *health_name(enum health health)
{
    static const char *const names[] = {
        [HEALTH_HEALTHY] = "healthy",
        [HEALTH_DEGRADED] = "degraded",
        [HEALTH_REBUILDING] = "rebuilding",
        [HEALTH_FAILED] = "failed",
    };
    return names[health];
}

enum health health_of_raid(enum raid_health health)
{
    static const enum health healths[] = {
        [RAID_HEALTHY] = HEALTH_HEALTHY,
        [RAID_DEGRADED] = HEALTH_DEGRADED,
        [RAID_REBUILDING] = HEALTH_REBUILDING,
        [RAID_FAILED] = HEALTH_FAILED,
    };
    return healths[health];
}

static enum health worse(enum health a, enum health b)
{
    return a > b ? a : b;
}

static enum health health_of_volume(const struct served_volume *volume)
{
    struct volume_status cached = {0};
    struct raid_status raid = {.health = RAID_HEALTHY};

    if (!volume->available)
        return volume->removing ? HEALTH_HEALTHY : HEALTH_DEGRADED;
    if (volume->front.cached)
        engine_volume_status(volume->front.cached, &cached);
    if (volume->raid)
        raid_status(volume->raid, &raid);
    return worse(health_of_raid(raid.health),
                 cached.backend_failing ? HEALTH_DEGRADED : HEALTH_HEALTHY);
}

enum health health_read(struct server *server, struct engine_status *status)
{
    bool abandoned = stack_has(&server->stack, LAYER_CACHE);

    if (server->engine)
        engine_status(server->engine, status);
    else
        *status = (struct engine_status){.health = abandoned ? HEALTH_DEGRADED : HEALTH_HEALTHY,
                                         .passing_through = abandoned,
                                         .whole = true};

    enum health health = status->health;
    for (const struct served_volume *volume = server->volumes; volume; volume = volume->next)
        health = worse(health, health_of_volume(volume));
    return health;
}

void health_watch(struct server *server)
{
    struct engine_status status;

    pthread_mutex_lock(&server->lock);
    enum health health = health_read(server, &status);
    pthread_mutex_unlock(&server->lock);
    if (health == server->last_health || server->front_gate.closed)
        return;

    log_event(health == HEALTH_FAILED    ? LOG_LEVEL_ERROR
              : health == HEALTH_HEALTHY ? LOG_LEVEL_INFO
                                         : LOG_LEVEL_WARNING,
              "state-changed", "the state is now %s%s", health_name(health),
              health == HEALTH_HEALTHY ? "" : "; see larder status");
    server->last_health = health;
}
