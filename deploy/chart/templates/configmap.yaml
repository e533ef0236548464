apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-config
  labels: {{- include "sentinel-proxy.labels" . | nindent 4 }}
data:
  proxy.toml: | {{- include "sentinel-proxy.proxy.toml" . | nindent 4 }}
  {{- if not .Values.nodes }}
  server.sh: | {{- .Files.Get "files/server.sh" | nindent 4 }}
  redis.conf: {{ toJson .Values.server.config }}
  {{- end }}
