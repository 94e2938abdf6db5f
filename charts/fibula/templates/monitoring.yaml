{{- with .Values.monitoring.podMonitor }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {name: fibula, namespace: {{ $.Release.Namespace }}, labels: {{ toJson .labels }}}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: fibula}
  podMetricsEndpoints:
  - port: metrics
    interval: {{ .interval }}
    relabelings: [{action: replace, sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}]
{{- end }}{{ end }}
{{- with .Values.monitoring.alerts }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {name: fibula, namespace: {{ $.Release.Namespace }}, labels: {{ toJson .labels }}}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}{{ end }}
{{- with .Values.monitoring.dashboard }}{{ if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: fibula-dashboard, namespace: {{ $.Release.Namespace }}, labels: {{ toJson .labels }}}
data:
  fibula.json: {{ $.Files.Get "files/dashboard.json" | toJson }}
{{- end }}{{ end }}
