apiVersion: v1
kind: ConfigMap
metadata:
  name: streamfilter
  labels:
    app.kubernetes.io/name: streamfilter
data:
  config.toml: |
    [kafka]
    bootstrap_servers = "kafka:9092"
    group_id = "streamfilter"
    input_topic = "readings"
    output_topic = "posteriors"
    revision = 0                     # raise it with each change to [input], [output] or the topics
    startup_timeout_ms = 86_400_000  # a pod that starts during an outage waits, not ready, for the broker

    [models.greenhouse]
    kind = "exchangeable"
    sensors = ["north", "south", "roof"]
    trend = "level"
    sensor_variance = 0.25
    spread_variance = 0.09
    level_variance = 0.01
    robust = true
