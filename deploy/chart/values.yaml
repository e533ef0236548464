# Built from deploy/Containerfile. No image is published: push one to your own registry.
image: sentinel-proxy:0.2.0
imagePullSecrets: []

# The name that Sentinel clients ask for.
masterName: mymaster

# A Secret that you create. The proxies pick up a new password by themselves; the chart's own
# servers read it when they start.
auth:
  secretName: redis
  # The servers' password. Empty: they have none, and neither has the data port.
  serverKey: password
  # The password of the Sentinel ports.
  sentinelKey: sentinel-password

# The addresses of servers that you run, such as [redis-a:6379, redis-b:6379]. Any of them will
# do, since the others are discovered. Empty: each pod runs a server of its own.
nodes: []

# Keys of the [[master]] table, as docs/configuration.md lists them.
group:
  min-replicas-to-write: 1

# Added to the end of proxy.toml, for tables such as [master.connect-tls].
extraConfig: ""
extraVolumes: []
extraVolumeMounts: []

proxy:
  threads: 2
  # "[::]" in a cluster with IPv6.
  listenHost: 0.0.0.0
  # How long a stopping pod goes on serving, while Services learn that it is leaving.
  stopDelaySeconds: 5
  storage: 64Mi
  resources:
    requests: {cpu: 100m, memory: 64Mi}

# Used only without `nodes`.
server:
  # Needs redis-server, redis-cli, and a shell with the usual tools.
  image: redis:8
  # Lines of redis.conf. The image's entrypoint is not run, so modules need `loadmodule` here.
  config: |
    appendonly yes
    save ""
  storage: 8Gi
  resources:
    requests: {cpu: 100m, memory: 256Mi}

storageClassName: ""
clusterDomain: cluster.local
# Two of the three on one node would let that node's loss stop failovers. false is for trying out.
onePodPerNode: true
nodeSelector: {}
tolerations: []
podAnnotations: {}
terminationGracePeriodSeconds: 60
