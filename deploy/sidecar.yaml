# An application with a proxy of its own at 127.0.0.1:6379. The proxy is an observer: it follows
# the peers of a chart release named "redis", and is never counted as a voter.
apiVersion: v1
kind: ConfigMap
metadata:
  name: app-proxy
data:
  proxy.toml: |
    threads = 1

    [admin]
    listen = "0.0.0.0:9380"

    [sentinel]
    role = "observer"
    password-file = "/etc/secrets/sentinel-password"

    [[master]]
    name = "mymaster"
    listen = "127.0.0.1:6379"
    sentinels = [
      "redis-0.redis-peers.${NAMESPACE}.svc.cluster.local",
      "redis-1.redis-peers.${NAMESPACE}.svc.cluster.local",
      "redis-2.redis-peers.${NAMESPACE}.svc.cluster.local",
    ]
    password-file = "/etc/secrets/password"
    min-replicas-to-write = 1
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532, fsGroup: 65532}
      # As an init container that keeps running, it is ready before the application starts, and
      # stops after the application has.
      initContainers:
        - name: proxy
          image: sentinel-proxy:0.2.0
          restartPolicy: Always
          args: [--config, /etc/sentinel-proxy/proxy.toml]
          env:
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
          startupProbe:
            httpGet: {path: /readyz, port: 9380}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: 9380}
          volumeMounts:
            - {name: config, mountPath: /etc/sentinel-proxy}
            - {name: secrets, mountPath: /etc/secrets}
      containers:
        - name: app
          image: your-application
      volumes:
        - name: config
          configMap: {name: app-proxy}
        - name: secrets
          secret: {secretName: redis}
