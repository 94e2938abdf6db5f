# `wait` is all that Flux needs, because Fibula's conditions are the ones that kstatus reads.
# `healthCheckExprs` shows the same in CEL, as a start for a stricter check of your own.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: network, namespace: flux-system}
spec:
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./network
  interval: 10m
  prune: true
  wait: true
  healthCheckExprs:
  - apiVersion: fibula.dev/v1alpha1
    kind: StaticRoute
    inProgress: status.observedGeneration != metadata.generation
    failed: status.conditions.exists(c, c.type == 'Stalled' && c.status == 'True')
    current: status.conditions.exists(c, c.type == 'Ready' && c.status == 'True')
