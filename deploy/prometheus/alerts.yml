# Each rule has a section in docs/runbook.md and a test in alerts.test.yml.
# Counters are summed after rate(), so the rules hold for any number of processes and workers.
groups:
  - name: streamfilter
    rules:
      - alert: StreamfilterDown
        expr: up{job="streamfilter"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
          runbook: docs/runbook.md#streamfilterdown

      - alert: StreamfilterAbsent
        expr: absent(up{job="streamfilter"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Prometheus knows no streamfilter target"
          runbook: docs/runbook.md#streamfilterabsent

      - alert: StreamfilterWorkerDown
        expr: avg_over_time(streamfilter_worker_up[5m]) < 0.7
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Worker {{ $labels.worker }} of {{ $labels.instance }} is down or keeps restarting"
          runbook: docs/runbook.md#streamfilterworkerdown

      - alert: StreamfilterStalled
        expr: min by (job, instance) (streamfilter_healthy) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} makes no progress"
          runbook: docs/runbook.md#streamfilterstalled

      - alert: StreamfilterNotReady
        expr: min by (job, instance) (streamfilter_ready) == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is still joining or restoring"
          runbook: docs/runbook.md#streamfilternotready

      - alert: StreamfilterFailing
        expr: sum by (job) (increase(streamfilter_failures_total[10m])) > 20
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Transactions keep failing"
          runbook: docs/runbook.md#streamfilterfailing

      - alert: StreamfilterLagGrowing
        expr: |
          sum by (job) (streamfilter_lag_records) > 10000
          and
          delta(sum by (job) (streamfilter_lag_records)[10m:1m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Readings arrive faster than they are filtered"
          runbook: docs/runbook.md#streamfilterlaggrowing

      # Latency counts from a record's timestamp, so it includes the producer's buffering: 10 s in Telegraf.
      - alert: StreamfilterSlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(streamfilter_latency_seconds_bucket[5m]))) > 60
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Posteriors are more than a minute behind their readings"
          runbook: docs/runbook.md#streamfilterslow

      # Ten silent streams, most of a small fleet, or any while nothing arrives: one cause, so one page.
      # The rules below hold back while this one is active, so it must come before them.
      - alert: StreamfilterFeedSilent
        expr: |
          count by (job) (streamfilter_alarm{sensor="", reason="silent"})
          >= clamp(floor(sum by (job) (streamfilter_streams) / 2) + 1, 2, 10)
          or
          count by (job) (streamfilter_alarm{sensor="", reason="silent"})
          and sum by (job) (rate(streamfilter_readings_total[2m])) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The feed, or a large part of it, has stopped"
          runbook: docs/runbook.md#streamfilterfeedsilent

      - alert: StreamfilterNoReadings
        expr: |
          sum by (job) (rate(streamfilter_readings_total[15m])) == 0
          unless on (job) ALERTS{alertname="StreamfilterFeedSilent"}
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "No reading has been filtered for half an hour"
          runbook: docs/runbook.md#streamfilternoreadings

      - alert: StreamfilterDeadLetters
        expr: |
          sum by (job, reason) (rate(streamfilter_dead_letters_total[5m]))
          > on (job) group_left
          0.01 * sum by (job) (rate(streamfilter_readings_total[5m]))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Dead letters ({{ $labels.reason }}) exceed 1% of the readings"
          runbook: docs/runbook.md#streamfilterdeadletters

      - alert: StreamfilterThrottled
        expr: max by (job, quota) (rate(streamfilter_throttled_seconds_total[10m])) > 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The brokers' {{ $labels.quota }} quota holds streamfilter back"
          runbook: docs/runbook.md#streamfilterthrottled

      - alert: StreamfilterConfigRefused
        expr: min by (job, instance) (streamfilter_config_valid) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has refused its new config"
          runbook: docs/runbook.md#streamfilterconfigrefused

      # The daemon raises an alarm only for a lasting fault, so these rules need not wait long.
      - alert: StreamfilterLevel
        expr: max by (job, model, stream, reason) (streamfilter_alarm{reason=~"high|low"})
        labels:
          severity: critical
        annotations:
          summary: "The level of {{ $labels.stream }} is too {{ $labels.reason }}"
          runbook: docs/runbook.md#streamfilterlevel

      - alert: StreamfilterSensorSuspect
        expr: max by (job, model, stream, sensor, reason) (streamfilter_alarm{sensor!="", reason!~"silent|clock|misfit"})
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Sensor {{ $labels.sensor }} of {{ $labels.stream }} has failed: {{ $labels.reason }}"
          runbook: docs/runbook.md#streamfiltersensorsuspect

      - alert: StreamfilterSensorSilent
        expr: |
          max by (job, model, stream, sensor) (streamfilter_alarm{sensor!="", reason="silent"})
          unless on (job, model, stream) streamfilter_alarm{sensor="", reason="silent"}
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Sensor {{ $labels.sensor }} of {{ $labels.stream }} has stopped reporting"
          runbook: docs/runbook.md#streamfiltersensorsilent

      - alert: StreamfilterStreamSilent
        # Streams come back at their own pace, so they get a quarter of an hour after the feed has.
        expr: |
          max by (job, model, stream) (streamfilter_alarm{sensor="", reason="silent"})
          unless on (job) ALERTS{alertname="StreamfilterFeedSilent"}
          unless on (job) max_over_time(ALERTS{alertname="StreamfilterFeedSilent", alertstate="firing"}[15m])
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.stream }} has stopped reporting"
          runbook: docs/runbook.md#streamfilterstreamsilent

      - alert: StreamfilterClock
        expr: max by (job, model, stream) (streamfilter_alarm{reason="clock"})
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The timestamps of {{ $labels.stream }} are wrong"
          runbook: docs/runbook.md#streamfilterclock

      - alert: StreamfilterStreamMisfit
        expr: max by (job, model, stream) (streamfilter_alarm{reason="misfit"})
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.stream }} does not follow model {{ $labels.model }}"
          runbook: docs/runbook.md#streamfilterstreammisfit

      - alert: StreamfilterModelMisfit
        expr: |
          sum by (job, model) (streamfilter_alarms{reason="misfit"})
          > clamp_min(0.25 * sum by (job, model) (streamfilter_streams), 4)
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "Many streams do not follow model {{ $labels.model }}"
          runbook: docs/runbook.md#streamfiltermodelmisfit

      - alert: StreamfilterTooManyAlarms
        expr: |
          sum by (job) (streamfilter_alarms)
          > (count by (job) (streamfilter_alarm) or 0 * sum by (job) (streamfilter_alarms))
          unless on (job) ALERTS{alertname="StreamfilterFeedSilent"}
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "More alarms are open than the metrics name"
          runbook: docs/runbook.md#streamfiltertoomanyalarms
