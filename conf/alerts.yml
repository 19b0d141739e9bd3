# Prometheus alert rules for the metrics of `larder status --prometheus`.
# docs/monitoring.md shows how to collect them.

groups:
  - name: larder
    rules:
      - alert: LarderDataLost
        expr: larder_volume_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: 'Volume "{{ $labels.volume }}" has lost {{ $value | humanize1024 }}B'
          description: Run larder lost to see the ranges and their files.

      - alert: LarderFailed
        expr: larder_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: Larder cannot serve some of its data
          description: Run larder status.

      - alert: LarderDirtyDataUnprotected
        expr: >
          larder_class_tolerated_failures{class="1"} == 0
          and ignoring (class) larder_dirty_bytes > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: One more failed SSD would lose dirty data
          description: Add or replace an SSD, or run larder set mode=writethrough and larder drain.

      - alert: LarderBackendFailing
        expr: larder_volume_backend_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'The backend of volume "{{ $labels.volume }}" fails'
          description: Hits are still served, and dirty data is kept until the backend is back.

      - alert: LarderRaidUnprotected
        expr: larder_raid_tolerated_failures == 0
        labels: {severity: critical}
        annotations:
          summary: 'The RAID of volume "{{ $labels.volume }}" has no redundancy left'
          description: Run larder replace for the failed member.

      - alert: LarderMetricsGone
        expr: larder_uptime_seconds offset 1h unless larder_uptime_seconds
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A Larder server has stopped reporting
          description: Check the service, and the job that collects its metrics.

      - alert: LarderDeviceOut
        expr: larder_device_state{state=~"failed|missing", role!="backend"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.device }} is out ({{ $labels.state }})'
          description: 'Run larder replace {{ $labels.device }} DEVICE.'

      - alert: LarderDeviceErrors
        expr: >
          increase(larder_device_io_errors_total[1h]) > 0
          or increase(larder_device_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.device }} has given errors in the last hour'
          description: Run larder scrub, and replace the device if the errors go on.

      - alert: LarderRebuildSlow
        expr: larder_state{state="rebuilding"} == 1
        for: 24h
        labels: {severity: warning}
        annotations:
          summary: A rebuild has been running for a day
          description: Clients go first, so lighten the load. larder status shows what is left.

      - alert: LarderAtDirtyLimit
        expr: larder_dirty_bytes > 0.95 * larder_dirty_limit_bytes
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Writes have been held to the backend's speed for an hour
          description: Raise dirty-limit, or add flash. This is normal with destage=lazy.

      - alert: LarderRestarting
        expr: resets(larder_uptime_seconds[1h]) > 2
        labels: {severity: warning}
        annotations:
          summary: The server has restarted several times in an hour
          description: No acknowledged write is lost by that. Its log says why.

      - alert: LarderHitRatioLow
        expr: >
          rate(larder_volume_read_miss_blocks_total[1h])
          > 4 * rate(larder_volume_read_hit_blocks_total[1h]) + 100
        for: 6h
        labels: {severity: info}
        annotations:
          summary: 'Under a fifth of the reads of volume "{{ $labels.volume }}" hit'
          description: larder replay predicts what more flash would give.
