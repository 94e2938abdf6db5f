apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: fibula-agent
  namespace: {{ .Release.Namespace }}
  labels: {{- include "fibula.labels" "agent" | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "fibula.labels" "agent" | nindent 6 }}
  # A node has one writer, so the old pod goes first. The kernel forwards meanwhile.
  updateStrategy:
    type: RollingUpdate
    {{- /* One at a time, a dead node would keep the rest from ever being cleaned. */}}
    rollingUpdate: {maxUnavailable: {{ if .Values.cleanup }}100%{{ else }}{{ .Values.agent.maxUnavailable }}{{ end }}}
  template:
    metadata:
      labels: {{- include "fibula.podLabels" (list . "agent") | nindent 8 }}
      {{- with .Values.agent.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: fibula-agent
      hostNetwork: true
      dnsPolicy: Default
      securityContext: {seccompProfile: {type: RuntimeDefault}}
      {{- include "fibula.scheduling" (list . .Values.agent) | nindent 6 }}
      {{- if .Values.cleanup }}
      # The pod is ready only once this has succeeded.
      initContainers:
      - name: cleanup
        args: [cleanup]
        {{- include "fibula.image" . | nindent 8 }}
        {{- include "fibula.nodeAccess" . | nindent 8 }}
      {{- end }}
      containers:
      {{- if .Values.cleanup }}
      # Under the agent's name, a server-side apply would keep parts of its probes.
      - name: idle
        args: [cleanup, --stay]
      {{- else }}
      - name: agent
        {{- include "fibula.server" (list (list "agent") .Values.agent) | nindent 8 }}
      {{- end }}
        {{- include "fibula.image" . | nindent 8 }}
        {{- include "fibula.nodeAccess" . | nindent 8 }}
        terminationMessagePolicy: FallbackToLogsOnError
      volumes:
      - {name: sysctls, hostPath: {path: /proc/sys/net, type: Directory}}
      - {name: state, hostPath: {path: /run/fibula, type: DirectoryOrCreate}}
      - {name: saved, hostPath: {path: {{ .Values.agent.savedDir | default "/var/lib/fibula" }}, type: DirectoryOrCreate}}
      # The folder, so that a node with no TUN driver can still run everything but a Translator.
      - {name: tun, hostPath: {path: /dev/net, type: DirectoryOrCreate}}
