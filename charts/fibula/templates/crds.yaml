{{- /* Not in Helm's crds/ folder, which it never upgrades. */}}
{{- if .Values.crds.install }}
{{- range .Files.Get "files/crds.yaml" | splitList "---\n" | rest }}
{{- $crd := fromYaml . }}
{{- /* Deleting a CRD deletes its objects, and with them their routes. */}}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Prune=false,Delete=false" "kustomize.toolkit.fluxcd.io/prune" "disabled") }}
{{- /* An older server refuses the rules. The agent checks every object anyway. */}}
{{- if semverCompare "<1.31.0-0" ($.Values.kubeVersion | default $.Capabilities.KubeVersion.Version) }}
{{- include "fibula.dropRules" (first $crd.spec.versions).schema.openAPIV3Schema }}
{{- end }}
---
{{ toYaml $crd }}
{{- end }}
{{- end }}
