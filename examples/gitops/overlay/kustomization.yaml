# Your own image, with agents only on the nodes that are labelled as routers.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../manifests]
images:
- {name: fibula, newName: example/fibula}
patches:
- target: {kind: DaemonSet, name: fibula-agent}
  patch: |
    - {op: add, path: /spec/template/spec/nodeSelector/example.com~1router, value: "true"}
