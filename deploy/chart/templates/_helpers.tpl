{{- define "sentinel-proxy.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "sentinel-proxy.labels" -}}
{{ include "sentinel-proxy.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* What follows a pod's name in DNS. */}}
{{- define "sentinel-proxy.domain" -}}
{{ .Release.Name }}-peers.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{/* The three pods' names in DNS, with spaces between them. */}}
{{- define "sentinel-proxy.hosts" -}}
{{- range until 3 }}{{ if . }} {{ end }}{{ $.Release.Name }}-{{ . }}.{{ include "sentinel-proxy.domain" $ }}{{ end }}
{{- end }}

{{- define "sentinel-proxy.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{- define "sentinel-proxy.proxy.toml" -}}
{{- $hosts := include "sentinel-proxy.hosts" . | splitList " " -}}
threads = {{ .Values.proxy.threads }}
protected-mode = {{ ne .Values.auth.serverKey "" }}

[admin]
listen = "{{ .Values.proxy.listenHost }}:9380"

[sentinel]
listen = "{{ .Values.proxy.listenHost }}:26379"
announce = "${POD_NAME}.{{ include "sentinel-proxy.domain" . }}"
state-file = "/var/lib/sentinel-proxy/proxy.state"
password-file = "/etc/secrets/{{ .Values.auth.sentinelKey }}"

[[master]]
name = {{ toJson .Values.masterName }}
listen = "{{ .Values.proxy.listenHost }}:6380"
nodes = {{ .Values.nodes | default $hosts | toJson }}
sentinels = {{ toJson $hosts }}
{{- with .Values.auth.serverKey }}
password-file = "/etc/secrets/{{ . }}"
{{- end }}
{{- if not .Values.nodes }}
announce-hostnames = true
{{- end }}
{{- range $key, $value := .Values.group }}
{{ toJson $key }} = {{ toJson $value }}
{{- end }}

{{ .Values.extraConfig }}
{{- end }}
