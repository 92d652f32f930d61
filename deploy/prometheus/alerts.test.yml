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

  - name: a quota begins to bite
    interval: 1m
    input_series:
      - series: 'streamfilter_throttled_seconds_total{job="streamfilter",instance="a",quota="fetch"}'
        values: '0+2x20 40+55x30'
    alert_rule_test:
      - {alertname: StreamfilterThrottled, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterThrottled
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, quota: fetch}
            exp_annotations:
              summary: "The brokers' fetch quota holds streamfilter back"
              runbook: docs/runbook.md#streamfilterthrottled

  - name: one sensor recovers at once, one drifts and one falls silent
    interval: 1m
    input_series:
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="s",sensor="north",reason="outlier"}'
        values: '1x1 stale'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="s",sensor="roof",reason="drift"}'
        values: '_x5 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="s",sensor="east",reason="silent"}'
        values: '_x5 1x10'
    alert_rule_test:
      - {alertname: StreamfilterSensorSuspect, eval_time: 4m, exp_alerts: []}
      - alertname: StreamfilterSensorSuspect
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: m, stream: s, sensor: roof, reason: drift}
            exp_annotations:
              summary: "Sensor roof of s has failed: drift"
              runbook: docs/runbook.md#streamfiltersensorsuspect
      - {alertname: StreamfilterSensorSilent, eval_time: 4m, exp_alerts: []}
      - alertname: StreamfilterSensorSilent
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: m, stream: s, sensor: east}
            exp_annotations:
              summary: "Sensor east of s has stopped reporting"
              runbook: docs/runbook.md#streamfiltersensorsilent

  - name: a silent stream gives one alert, not one for each sensor
    interval: 1m
    input_series:
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="s",reason="silent"}'
        values: '_x5 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="s",sensor="roof",reason="silent"}'
        values: '_x5 1x10'
    alert_rule_test:
      - {alertname: StreamfilterStreamSilent, eval_time: 4m, exp_alerts: []}
      - alertname: StreamfilterStreamSilent
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: m, stream: s}
            exp_annotations:
              summary: "s has stopped reporting"
              runbook: docs/runbook.md#streamfilterstreamsilent
      - {alertname: StreamfilterSensorSilent, eval_time: 8m, exp_alerts: []}

  - name: a clock goes wrong
    interval: 1m
    input_series:
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="s",reason="clock"}'
        values: '_x5 1x10'
    alert_rule_test:
      - {alertname: StreamfilterClock, eval_time: 4m, exp_alerts: []}
      - alertname: StreamfilterClock
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: m, stream: s}
            exp_annotations:
              summary: "The timestamps of s are wrong"
              runbook: docs/runbook.md#streamfilterclock

  - name: a config is refused, and later mended
    interval: 1m
    input_series:
      - series: 'streamfilter_config_valid{job="streamfilter",instance="a"}'
        values: '1x2 0x10 1x5'
    alert_rule_test:
      - {alertname: StreamfilterConfigRefused, eval_time: 16m, exp_alerts: []}
      - alertname: StreamfilterConfigRefused
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, instance: a}
            exp_annotations:
              summary: "a has refused its new config"
              runbook: docs/runbook.md#streamfilterconfigrefused

  - name: a freezer is too warm, and no sensor is blamed
    interval: 1m
    input_series:
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="freezer",reason="high"}'
        values: '_x5 1x10 stale'
    alert_rule_test:
      - {alertname: StreamfilterLevel, eval_time: 3m, exp_alerts: []}
      - {alertname: StreamfilterSensorSuspect, eval_time: 12m, exp_alerts: []}
      - alertname: StreamfilterLevel
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter, model: m, stream: freezer, reason: high}
            exp_annotations:
              summary: "The level of freezer is too high"
              runbook: docs/runbook.md#streamfilterlevel

  - name: a misfit stream moves to another process, and a high score alone is no alert
    interval: 1m
    input_series:
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="bad",reason="misfit"}'
        values: '1x10 stale'
      - series: 'streamfilter_alarm{job="streamfilter",instance="b",model="m",stream="bad",reason="misfit"}'
        values: '_x10 1x15'
      - series: 'streamfilter_stream_score{job="streamfilter",instance="a",model="m",stream="good"}'
        values: '30x25'
    alert_rule_test:
      - {alertname: StreamfilterStreamMisfit, eval_time: 12m, exp_alerts: []}
      - alertname: StreamfilterStreamMisfit
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: info, job: streamfilter, model: m, stream: bad}
            exp_annotations:
              summary: "bad does not follow model m"
              runbook: docs/runbook.md#streamfilterstreammisfit

  - name: most of one model's streams do not fit it, and a few of another's
    interval: 1m
    input_series:
      - series: 'streamfilter_alarms{job="streamfilter",instance="a",model="wrong",reason="misfit"}'
        values: '60x40'
      - series: 'streamfilter_streams{job="streamfilter",instance="a",model="wrong"}'
        values: '100x40'
      - series: 'streamfilter_alarms{job="streamfilter",instance="a",model="right",reason="misfit"}'
        values: '6x40'
      - series: 'streamfilter_streams{job="streamfilter",instance="a",model="right"}'
        values: '100x40'
    alert_rule_test:
      - {alertname: StreamfilterModelMisfit, eval_time: 20m, exp_alerts: []}
      - alertname: StreamfilterModelMisfit
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: wrong}
            exp_annotations:
              summary: "Many streams do not follow model wrong"
              runbook: docs/runbook.md#streamfiltermodelmisfit

  - name: the producer stops and pages once; one stream comes back late, and one not at all
    interval: 1m
    input_series:
      - series: 'streamfilter_streams{job="streamfilter",instance="a",model="m"}'
        values: '6x70'
      - series: 'streamfilter_readings_total{job="streamfilter",instance="a",model="m"}'
        values: '0+60x4 240x40 300+60x25'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="fast",reason="silent"}'
        values: '_x6 1x39 stale'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="slow",reason="silent"}'
        values: '_x12 1x42 stale'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="dead",reason="silent"}'
        values: '_x12 1x58'
    alert_rule_test:
      - {alertname: StreamfilterFeedSilent, eval_time: 5m, exp_alerts: []}
      - alertname: StreamfilterFeedSilent
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter}
            exp_annotations:
              summary: "The feed, or a large part of it, has stopped"
              runbook: docs/runbook.md#streamfilterfeedsilent
      - {alertname: StreamfilterStreamSilent, eval_time: 9m, exp_alerts: []}
      - {alertname: StreamfilterStreamSilent, eval_time: 40m, exp_alerts: []}
      - {alertname: StreamfilterNoReadings, eval_time: 40m, exp_alerts: []}
      - {alertname: StreamfilterFeedSilent, eval_time: 48m, exp_alerts: []}
      - {alertname: StreamfilterStreamSilent, eval_time: 53m, exp_alerts: []}
      - alertname: StreamfilterStreamSilent
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter, model: m, stream: dead}
            exp_annotations:
              summary: "dead has stopped reporting"
              runbook: docs/runbook.md#streamfilterstreamsilent

  - name: one gateway of many stops
    interval: 1m
    input_series:
      - series: 'streamfilter_streams{job="streamfilter",instance="a",model="m"}'
        values: '200x70'
      - series: 'streamfilter_readings_total{job="streamfilter",instance="a",model="m"}'
        values: '0+600x20'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="0",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="1",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="2",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="3",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="4",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="5",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="6",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="7",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="8",reason="silent"}'
        values: '_x6 1x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="9",reason="silent"}'
        values: '_x6 1x10'
    alert_rule_test:
      - alertname: StreamfilterFeedSilent
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfilter}
            exp_annotations:
              summary: "The feed, or a large part of it, has stopped"
              runbook: docs/runbook.md#streamfilterfeedsilent
      - {alertname: StreamfilterStreamSilent, eval_time: 9m, exp_alerts: []}

  - name: the alarms outgrow those that are named
    interval: 1m
    input_series:
      - series: 'streamfilter_alarms{job="streamfilter",instance="a",model="m",reason="stuck"}'
        values: '1x10 5x10'
      - series: 'streamfilter_alarm{job="streamfilter",instance="a",model="m",stream="s",sensor="roof",reason="stuck"}'
        values: '1x21'
    alert_rule_test:
      - {alertname: StreamfilterTooManyAlarms, eval_time: 10m, exp_alerts: []}
      - alertname: StreamfilterTooManyAlarms
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: streamfilter}
            exp_annotations:
              summary: "More alarms are open than the metrics name"
              runbook: docs/runbook.md#streamfiltertoomanyalarms
