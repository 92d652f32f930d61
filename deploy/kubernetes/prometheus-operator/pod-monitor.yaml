# For the Prometheus Operator. Add the label that your Prometheus selects by, often release: kube-prometheus-stack.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: streamfilter
  labels:
    app.kubernetes.io/name: streamfilter
spec:
  # The alert rules expect job="streamfilter".
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: streamfilter
  podMetricsEndpoints:
    - port: http
      path: /metrics
      interval: 15s
