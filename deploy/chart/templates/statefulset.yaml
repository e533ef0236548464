apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "sentinel-proxy.labels" . | nindent 4 }}
spec:
  # A voter is counted until it is forgotten, so this is not a number to scale.
  replicas: 3
  serviceName: {{ .Release.Name }}-peers
  # No pod is ready until a majority runs. Updates still go one pod at a time.
  podManagementPolicy: Parallel
  # Outlasts cached DNS answers, so that the others reach a new pod before the next one goes.
  minReadySeconds: 30
  selector:
    matchLabels: {{- include "sentinel-proxy.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "sentinel-proxy.labels" . | nindent 8 }}
      annotations:
        checksum/config: {{ include (print .Template.BasePath "/configmap.yaml") . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      {{- if .Values.onePodPerNode }}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {{- include "sentinel-proxy.selector" . | nindent 18 }}
      {{- end }}
      containers:
        - name: proxy
          image: {{ .Values.image | quote }}
          args: [--config, /etc/sentinel-proxy/proxy.toml]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: data, containerPort: 6380}
            - {name: sentinel, containerPort: 26379}
            - {name: admin, containerPort: 9380}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          # /readyz is off during a failover, while the proxy holds requests. The pod leaves its
          # Service only once that has outlasted the default `hold`.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 3
            failureThreshold: 5
          lifecycle:
            preStop:
              sleep: {seconds: {{ .Values.proxy.stopDelaySeconds }}}
          resources: {{ toJson .Values.proxy.resources }}
          securityContext: {{- include "sentinel-proxy.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/sentinel-proxy}
            - {name: secrets, mountPath: /etc/secrets}
            - {name: state, mountPath: /var/lib/sentinel-proxy}
            {{- with .Values.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
        {{- if not .Values.nodes }}
        - name: server
          image: {{ .Values.server.image | quote }}
          command: [sh, /etc/sentinel-proxy/server.sh, start]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: DOMAIN, value: {{ include "sentinel-proxy.domain" . | quote }}}
            - {name: HOSTS, value: {{ include "sentinel-proxy.hosts" . | quote }}}
            - {name: MASTER_NAME, value: {{ toJson .Values.masterName }}}
            - {name: SERVER_KEY, value: {{ toJson .Values.auth.serverKey }}}
            - {name: SENTINEL_KEY, value: {{ toJson .Values.auth.sentinelKey }}}
          ports:
            - {name: server, containerPort: 6379}
          # No liveness probe: the peers replace a master that hangs, and a restart would not help
          # a server that is loading or waiting for them.
          readinessProbe:
            exec: {command: [sh, /etc/sentinel-proxy/server.sh, ready]}
            periodSeconds: 3
            timeoutSeconds: 5
            failureThreshold: 5
          lifecycle:
            preStop:
              exec: {command: [sh, /etc/sentinel-proxy/server.sh, hand-over]}
          resources: {{ toJson .Values.server.resources }}
          securityContext: {{- include "sentinel-proxy.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/sentinel-proxy}
            - {name: secrets, mountPath: /etc/secrets}
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
        {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ .Release.Name }}-config}
        - name: secrets
          secret: {secretName: {{ .Values.auth.secretName | quote }}, defaultMode: 288}
        - name: scratch
          emptyDir: {}
        {{- with .Values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
  volumeClaimTemplates:
    {{- $claims := dict "state" .Values.proxy.storage }}
    {{- if not .Values.nodes }}{{ $_ := set $claims "data" .Values.server.storage }}{{ end }}
    {{- range $name, $size := $claims }}
    - metadata: {name: {{ $name }}}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.storageClassName }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources: {requests: {storage: {{ $size | quote }}}}
    {{- end }}
