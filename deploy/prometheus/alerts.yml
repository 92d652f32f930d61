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

      - alert: StreamfilterNoReadings
        expr: sum by (job) (rate(streamfilter_readings_total[15m])) == 0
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

      - alert: StreamfilterModelMisfit
        expr: |
          abs(log2(
            sum by (job, model) (rate(streamfilter_nis_total[15m]))
            / sum by (job, model) (rate(streamfilter_nis_degrees_of_freedom_total[15m]))
          )) > 1
          and
          sum by (job, model) (increase(streamfilter_nis_degrees_of_freedom_total[15m])) > 100
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "The variances of model {{ $labels.model }} are off by more than a factor of 2"
          runbook: docs/runbook.md#streamfiltermodelmisfit

      - alert: StreamfilterStreamMisfit
        expr: max by (job, model, stream) (streamfilter_stream_score) > 6
        for: 30m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.stream }} does not follow model {{ $labels.model }}"
          runbook: docs/runbook.md#streamfilterstreammisfit

      - alert: StreamfilterSensorSuspect
        expr: max by (job, model, stream, sensor) (streamfilter_sensor_suspect) == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Sensor {{ $labels.sensor }} of {{ $labels.stream }} is kept out of the estimate"
          runbook: docs/runbook.md#streamfiltersensorsuspect

      - alert: StreamfilterStreamSilent
        expr: time() - max by (job, model, stream) (streamfilter_stream_last_seen_timestamp_seconds) > 2 * 3600
        for: 5m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.stream }} has sent nothing for two hours"
          runbook: docs/runbook.md#streamfilterstreamsilent
