# promtool test rules deploy/prometheus/alerts.test.yml
# Each rule is checked at a time when it must be quiet and at one when it must fire.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: one of two targets stops answering
    interval: 1m
    input_series:
      - series: 'up{job="streamfilter",instance="a"}'
        values: 1x5 0x10
      - series: 'up{job="streamfilter",instance="b"}'
        values: 1x16
    alert_rule_test:
      - {alertname: StreamfilterDown, eval_time: 7m, exp_alerts: []}
      - alertname: StreamfilterDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter, instance: a}
            exp_annotations:
              summary: a does not answer scrapes
              runbook: docs/runbook.md#streamfilterdown

  - name: the last target disappears
    interval: 1m
    input_series:
      - series: 'up{job="streamfilter",instance="a"}'
        values: 1x5 stale
    alert_rule_test:
      - {alertname: StreamfilterAbsent, eval_time: 5m, exp_alerts: []}
      - alertname: StreamfilterAbsent
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter}
            exp_annotations:
              summary: Prometheus knows no streamfilter target
              runbook: docs/runbook.md#streamfilterabsent

  - name: one worker stays down and another restarts once
    interval: 1m
    input_series:
      - series: 'streamfilter_worker_up{job="streamfilter",instance="a",worker="0"}'
        values: 1x5 0x20
      - series: 'streamfilter_worker_up{job="streamfilter",instance="a",worker="1"}'
        values: 1x10 0 1x14
    alert_rule_test:
      - {alertname: StreamfilterWorkerDown, eval_time: 8m, exp_alerts: []}
      - alertname: StreamfilterWorkerDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, instance: a, worker: "0"}
            exp_annotations:
              summary: Worker 0 of a is down or keeps restarting
              runbook: docs/runbook.md#streamfilterworkerdown

  - name: one worker of two stalls
    interval: 1m
    input_series:
      - series: 'streamfilter_healthy{job="streamfilter",instance="a",worker="0"}'
        values: 1x5 0x10
      - series: 'streamfilter_healthy{job="streamfilter",instance="a",worker="1"}'
        values: 1x16
    alert_rule_test:
      - {alertname: StreamfilterStalled, eval_time: 7m, exp_alerts: []}
      - alertname: StreamfilterStalled
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter, instance: a}
            exp_annotations:
              summary: a makes no progress
              runbook: docs/runbook.md#streamfilterstalled

  - name: one restore ends and another does not
    interval: 1m
    input_series:
      - series: 'streamfilter_ready{job="streamfilter",instance="a"}'
        values: '0x20'
      - series: 'streamfilter_ready{job="streamfilter",instance="b"}'
        values: '0x10 1x10'
    alert_rule_test:
      - {alertname: StreamfilterNotReady, eval_time: 14m, exp_alerts: []}
      - alertname: StreamfilterNotReady
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, instance: a}
            exp_annotations:
              summary: a is still joining or restoring
              runbook: docs/runbook.md#streamfilternotready

  - name: a burst of failures passes, a steady run does not
    interval: 1m
    input_series:
      - series: 'streamfilter_failures_total{job="streamfilter",instance="a"}'
        values: '0x5 8x20 8+6x30'
    alert_rule_test:
      - {alertname: StreamfilterFailing, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterFailing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter}
            exp_annotations:
              summary: Transactions keep failing
              runbook: docs/runbook.md#streamfilterfailing

  - name: a backlog drains, then grows
    interval: 1m
    input_series:
      - series: 'streamfilter_lag_records{job="streamfilter",instance="a",partition="0"}'
        values: 900000-20000x30 300000+20000x30
    alert_rule_test:
      - {alertname: StreamfilterLagGrowing, eval_time: 29m, exp_alerts: []}
      - alertname: StreamfilterLagGrowing
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter}
            exp_annotations:
              summary: Readings arrive faster than they are filtered
              runbook: docs/runbook.md#streamfilterlaggrowing

  - name: readings wait for a producer's 10 s flush, and later for minutes
    interval: 1m
    input_series:
      - series: 'streamfilter_latency_seconds_bucket{job="streamfilter",instance="a",le="10.0"}'
        values: 0x51
      - series: 'streamfilter_latency_seconds_bucket{job="streamfilter",instance="a",le="30.0"}'
        values: 0+60x20 1200x30
      - series: 'streamfilter_latency_seconds_bucket{job="streamfilter",instance="a",le="60.0"}'
        values: 0+60x20 1200x30
      - series: 'streamfilter_latency_seconds_bucket{job="streamfilter",instance="a",le="600.0"}'
        values: 0+60x51
      - series: 'streamfilter_latency_seconds_bucket{job="streamfilter",instance="a",le="+Inf"}'
        values: 0+60x51
    alert_rule_test:
      - {alertname: StreamfilterSlow, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterSlow
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter}
            exp_annotations:
              summary: Posteriors are more than a minute behind their readings
              runbook: docs/runbook.md#streamfilterslow

  - name: a worker restarts, and later the feed stops
    interval: 1m
    input_series:
      - series: 'streamfilter_readings_total{job="streamfilter",instance="a",model="m"}'
        values: 0+60x20 0+60x20 1200x40
    alert_rule_test:
      - {alertname: StreamfilterNoReadings, eval_time: 40m, exp_alerts: []}
      - alertname: StreamfilterNoReadings
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter}
            exp_annotations:
              summary: No reading has been filtered for half an hour
              runbook: docs/runbook.md#streamfilternoreadings

  - name: one reason becomes common and another stays rare
    interval: 1m
    input_series:
      - series: 'streamfilter_readings_total{job="streamfilter",instance="a",model="m"}'
        values: 0+1000x50
      - series: 'streamfilter_dead_letters_total{job="streamfilter",instance="a",model="m",reason="late"}'
        values: 0+2x50
      - series: 'streamfilter_dead_letters_total{job="streamfilter",instance="a",reason="malformed"}'
        values: '0x20 0+50x30'
    alert_rule_test:
      - {alertname: StreamfilterDeadLetters, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterDeadLetters
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, reason: malformed}
            exp_annotations:
              summary: Dead letters (malformed) exceed 1% of the readings
              runbook: docs/runbook.md#streamfilterdeadletters

  - name: variances too small, too large, right, and too little data to tell
    interval: 1m
    input_series:
      - series: 'streamfilter_nis_total{job="streamfilter",instance="a",model="bold"}'
        values: 0+300x50
      - series: 'streamfilter_nis_degrees_of_freedom_total{job="streamfilter",instance="a",model="bold"}'
        values: 0+100x50
      - series: 'streamfilter_nis_total{job="streamfilter",instance="a",model="timid"}'
        values: 0+30x50
      - series: 'streamfilter_nis_degrees_of_freedom_total{job="streamfilter",instance="a",model="timid"}'
        values: 0+100x50
      - series: 'streamfilter_nis_total{job="streamfilter",instance="a",model="right"}'
        values: 0+110x50
      - series: 'streamfilter_nis_degrees_of_freedom_total{job="streamfilter",instance="a",model="right"}'
        values: 0+100x50
      - series: 'streamfilter_nis_total{job="streamfilter",instance="a",model="sparse"}'
        values: 0+3x50
      - series: 'streamfilter_nis_degrees_of_freedom_total{job="streamfilter",instance="a",model="sparse"}'
        values: 0+1x50
    alert_rule_test:
      - {alertname: StreamfilterModelMisfit, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterModelMisfit
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: bold}
            exp_annotations:
              summary: The variances of model bold are off by more than a factor of 2
              runbook: docs/runbook.md#streamfiltermodelmisfit
          - exp_labels: {severity: warning, job: streamfilter, model: timid}
            exp_annotations:
              summary: The variances of model timid are off by more than a factor of 2
              runbook: docs/runbook.md#streamfiltermodelmisfit

  - name: a misfit stream moves to another process
    interval: 1m
    input_series:
      - series: 'streamfilter_stream_score{job="streamfilter",instance="a",model="m",stream="bad"}'
        values: 9x15 stale
      - series: 'streamfilter_stream_score{job="streamfilter",instance="b",model="m",stream="bad"}'
        values: _x15 9x25
      - series: 'streamfilter_stream_score{job="streamfilter",instance="a",model="m",stream="good"}'
        values: 3x40
    alert_rule_test:
      - {alertname: StreamfilterStreamMisfit, eval_time: 25m, exp_alerts: []}
      - alertname: StreamfilterStreamMisfit
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: info, job: streamfilter, model: m, stream: bad}
            exp_annotations:
              summary: bad does not follow model m
              runbook: docs/runbook.md#streamfilterstreammisfit

  - name: one sensor recovers and another goes from outlier to stuck
    interval: 1m
    input_series:
      - series: 'streamfilter_sensor_suspect{job="streamfilter",instance="a",model="m",stream="s",sensor="north",reason="outlier"}'
        values: 1x5 stale
      - series: 'streamfilter_sensor_suspect{job="streamfilter",instance="a",model="m",stream="s",sensor="roof",reason="outlier"}'
        values: 1x5 stale
      - series: 'streamfilter_sensor_suspect{job="streamfilter",instance="a",model="m",stream="s",sensor="roof",reason="stuck"}'
        values: _x6 1x20
    alert_rule_test:
      - {alertname: StreamfilterSensorSuspect, eval_time: 10m, exp_alerts: []}
      - alertname: StreamfilterSensorSuspect
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: m, stream: s, sensor: roof}
            exp_annotations:
              summary: Sensor roof of s is kept out of the estimate
              runbook: docs/runbook.md#streamfiltersensorsuspect

  - name: one stream of two falls silent
    interval: 1m
    input_series:
      - series: 'streamfilter_stream_last_seen_timestamp_seconds{job="streamfilter",instance="a",model="m",stream="silent"}'
        values: '0x130'
      - series: 'streamfilter_stream_last_seen_timestamp_seconds{job="streamfilter",instance="a",model="m",stream="live"}'
        values: 0+60x130
    alert_rule_test:
      - {alertname: StreamfilterStreamSilent, eval_time: 119m, exp_alerts: []}
      - alertname: StreamfilterStreamSilent
        eval_time: 127m
        exp_alerts:
          - exp_labels: {severity: info, job: streamfilter, model: m, stream: silent}
            exp_annotations:
              summary: silent has sent nothing for two hours
              runbook: docs/runbook.md#streamfilterstreamsilent
