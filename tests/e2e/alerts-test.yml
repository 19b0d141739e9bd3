# Cases for `promtool test rules`.

rule_files: [../../conf/alerts.yml]
evaluation_interval: 10m

tests:
  - name: a healthy server
    interval: 1m
    input_series:
      - {series: 'larder_state{state="healthy"}', values: 1+0x480}
      - {series: 'larder_state{state="failed"}', values: 0+0x480}
      - {series: larder_uptime_seconds, values: 0+60x480}
      - {series: larder_dirty_bytes, values: 50+0x480}
      - {series: larder_dirty_limit_bytes, values: 100+0x480}
      - {series: 'larder_class_tolerated_failures{class="1"}', values: 2+0x480}
      - {series: 'larder_class_tolerated_failures{class="3"}', values: 0+0x480}
      - {series: 'larder_device_state{device="ssd0",role="ssd",state="failed"}', values: 0+0x480}
      - {series: 'larder_device_io_errors_total{device="ssd0",role="ssd"}', values: 3+0x480}
      - {series: 'larder_volume_read_hit_blocks_total{volume="db"}', values: 0+90000x480}
      - {series: 'larder_volume_read_miss_blocks_total{volume="db"}', values: 0+10000x480}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 8h, exp_samples: []}

  - name: everything wrong at once
    interval: 1m
    input_series:
      - {series: 'larder_volume_lost_bytes{volume="db"}', values: 4096+0x1500}
      - {series: 'larder_state{state="failed"}', values: 1+0x1500}
      - {series: 'larder_state{state="rebuilding",server="b"}', values: 1+0x1500}
      - {series: 'larder_uptime_seconds{server="gone"}', values: 0+60x1470}
      - {series: larder_uptime_seconds, values: 0+60x1490 1 9 1 9 1 9 1 9 1 9}
      - {series: larder_dirty_bytes, values: 99+0x1500}
      - {series: larder_dirty_limit_bytes, values: 100+0x1500}
      - {series: 'larder_class_tolerated_failures{class="1"}', values: 0+0x1500}
      - {series: 'larder_volume_backend_failing{volume="db"}', values: 1+0x1500}
      - {series: 'larder_raid_tolerated_failures{volume="db"}', values: 0+0x1500}
      - {series: 'larder_device_state{device="ssd0",role="ssd",state="failed"}', values: 1+0x1500}
      - {series: 'larder_device_checksum_errors_total{device="ssd1",role="ssd"}', values: 0+1x1500}
      - {series: 'larder_volume_read_hit_blocks_total{volume="db"}', values: 0+1000x1500}
      - {series: 'larder_volume_read_miss_blocks_total{volume="db"}', values: 0+90000x1500}
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 25h
        exp_samples: [{labels: '{}', value: 12}]
