# Merge this into Argo CD's own ConfigMap. One check serves every kind.
apiVersion: v1
kind: ConfigMap
metadata: {name: argocd-cm, namespace: argocd}
data:
  resource.customizations: |
    "fibula.dev/*":
      health.lua: |
        local health = {status = "Progressing", message = "waiting for the controller"}
        if obj.status == nil or obj.status.observedGeneration ~= obj.metadata.generation then
          return health
        end
        for _, condition in ipairs(obj.status.conditions or {}) do
          if condition.type == "Ready" then
            health.message = condition.message
          end
          if condition.type == "Ready" and condition.status == "True" then
            health.status = "Healthy"
          elseif condition.type == "Stalled" and condition.status == "True" then
            health.status = "Degraded"
          end
        end
        return health
