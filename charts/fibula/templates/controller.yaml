apiVersion: apps/v1
kind: Deployment
metadata:
  name: fibula-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "fibula.labels" "controller" | nindent 4 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels: {{- include "fibula.labels" "controller" | nindent 6 }}
  # No surge, because on the host's network a new pod may need the old one's port.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  template:
    metadata:
      labels: {{- include "fibula.podLabels" (list . "controller") | nindent 8 }}
      {{- with .Values.controller.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: fibula-controller
      {{- if .Values.controller.hostNetwork }}
      hostNetwork: true
      {{- end }}
      {{- if include "fibula.onOpenShift" . }}
      # OpenShift chooses the user.
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      {{- else }}
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      {{- end }}
      {{- include "fibula.scheduling" (list . .Values.controller) | nindent 6 }}
      containers:
      - name: controller
        {{- $command := ternary (list "controller" "--services") (list "controller") (default false (.Values.services).enabled) }}
        {{- include "fibula.server" (list $command .Values.controller) | nindent 8 }}
        {{- include "fibula.image" . | nindent 8 }}
        securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
        env: {{- include "fibula.environment" (list . .Values.controller) | nindent 8 }}
        terminationMessagePolicy: FallbackToLogsOnError
