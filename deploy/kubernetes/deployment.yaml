# State lives in Kafka, so the pods need no volume and no identity. Replicas beyond the input's partitions stand by.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: streamfilter
  labels:
    app.kubernetes.io/name: streamfilter
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: streamfilter
  template:
    metadata:
      labels:
        app.kubernetes.io/name: streamfilter
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: streamfilter
      containers:
        - name: streamfilter
          # Build it from deploy/Dockerfile and push it to your own registry.
          image: registry.example/streamfilter:0.1.0
          args: [run, -c, /etc/streamfilter/config.toml, --log-format, json]
          envFrom:
            # Credentials, as STREAMFILTER_KAFKA__* variables.
            - secretRef:
                name: streamfilter
                optional: true
          ports:
            - name: http
              containerPort: 9464
          # Not /healthz, which fails while Kafka is down: restarting every pod would only delay their return.
          startupProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 36
          livenessProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 8
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/streamfilter, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap:
            name: streamfilter
        - name: tmp
          emptyDir:
            sizeLimit: 256Mi
