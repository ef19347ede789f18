apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespaces.yaml, cache.yaml, example.yaml]
patches:
  - path: sidecar-patch.yaml
    target: {kind: Deployment, name: example}
# No image is published. Build one, and name it here:
# images:
#   - {name: memring, newName: registry.example.com/memring}
