{{/* There is one Fibula in a cluster, so no name or selector depends on the release's. */}}
{{- define "fibula.labels" -}}
app.kubernetes.io/name: fibula
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Takes the root and a component's name. Its own labels come last, because selectors depend on them. */}}
{{- define "fibula.podLabels" -}}
{{- $values := (first .).Values }}
{{- $own := include "fibula.labels" (last .) | fromYaml }}
{{- mergeOverwrite (dict) ($values.podLabels | default dict) ((get $values (last .)).podLabels | default dict) $own | toYaml }}
{{- end }}

{{- define "fibula.onOpenShift" -}}
{{ if or (.Values.openshift).enabled (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}yes{{ end }}
{{- end }}

{{- define "fibula.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{/* Takes the root and one component's values. */}}
{{- define "fibula.scheduling" -}}
{{- $wanted := pick (last .) "priorityClassName" "nodeSelector" "affinity" "tolerations" }}
{{- $_ := set $wanted "imagePullSecrets" (first .).Values.image.pullSecrets }}
{{- range $field, $value := $wanted }}{{ if not $value }}{{ $_ := unset $wanted $field }}{{ end }}{{ end }}
{{- if $wanted }}{{ toYaml $wanted }}{{ end }}
{{- end }}

{{/* Takes the root and one component's values. */}}
{{- define "fibula.environment" -}}
{{- $values := (first .).Values -}}
- {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
- {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
- {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
- {name: FIBULA_LOG_FORMAT, value: {{ $values.logFormat }}}
{{- with $values.logLevel }}{{ if ne . "info" }}
- {name: FIBULA_LOG, value: fibula={{ . }}}
{{- end }}{{ end }}
{{- with $values.apiServer }}{{ if .host }}
- {name: KUBERNETES_SERVICE_HOST, value: {{ quote .host }}}
- {name: KUBERNETES_SERVICE_PORT, value: {{ quote .port }}}
{{- end }}{{ end }}
{{- range concat ($values.env | default list) ((last .).env | default list) }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* Takes the first arguments and that component's values. */}}
{{- define "fibula.server" -}}
{{- $values := last . -}}
args: {{ concat (first .) (list (printf "--metrics-address=[$(POD_IP)]:%d" (int $values.port))) $values.extraArgs | toJson }}
ports: [{name: metrics, containerPort: {{ $values.port }}}]
readinessProbe: {httpGet: {path: /readyz, port: metrics}, periodSeconds: 5, timeoutSeconds: 5}
livenessProbe: {httpGet: {path: /healthz, port: metrics}, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6}
resources: {{ toJson $values.resources }}
{{- end }}

{{/* What the agent may do on its node. docs/security.md explains each line. */}}
{{- define "fibula.nodeAccess" -}}
securityContext:
  runAsUser: 0
  privileged: false
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL], add: [NET_ADMIN, BPF, NET_RAW, NET_BIND_SERVICE]}
  {{- with .Values.agent.seLinuxOptions | default (and (include "fibula.onOpenShift" .) (dict "type" "spc_t")) }}
  seLinuxOptions: {{ toJson . }}
  {{- end }}
volumeMounts:
- {name: sysctls, mountPath: /host/proc/sys/net}
- {name: state, mountPath: /run/fibula}
- {name: saved, mountPath: /var/lib/fibula}
- {name: tun, mountPath: /dev/net}
env:
- {name: FIBULA_PROC_SYS, value: /host/proc/sys}
- {name: FIBULA_ROUTE_PROTOCOL, value: {{ quote .Values.agent.routeProtocol }}}
{{ include "fibula.environment" (list . .Values.agent) }}
{{- end }}

{{/* Takes every CEL rule out of a schema. */}}
{{- define "fibula.dropRules" -}}
{{- $_ := unset . "x-kubernetes-validations" }}
{{- with .items }}{{ include "fibula.dropRules" . }}{{ end }}
{{- range .properties }}{{ include "fibula.dropRules" . }}{{ end }}
{{- end }}
