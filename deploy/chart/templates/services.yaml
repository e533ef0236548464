# For applications.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "sentinel-proxy.labels" . | nindent 4 }}
spec:
  selector: {{- include "sentinel-proxy.selector" . | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: data}
    - {name: sentinel, port: 26379, targetPort: sentinel}
---
# Gives each pod a name that outlasts its address.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-peers
  labels: {{- include "sentinel-proxy.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # Voters must reach each other most of all when there is no master, and so nobody is ready.
  publishNotReadyAddresses: true
  selector: {{- include "sentinel-proxy.selector" . | nindent 4 }}
  ports:
    - {name: sentinel, port: 26379, targetPort: sentinel}
    - {name: admin, port: 9380, targetPort: admin}
