# A base to build an overlay on: see docs/how-to/run.md. It brings no Kafka and no Redis, and
# expects the Secret `kinewave-secrets` and a site folder on the claim `kinewave-site`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - api.yaml
  - worker.yaml
  - storage.yaml
patches:
  - path: pod.yaml
    target: { kind: Deployment }
labels:
  - pairs: { app.kubernetes.io/name: kinewave }
    includeSelectors: true
images:
  - name: kinewave
    newTag: 0.2.0
configMapGenerator:
  - name: kinewave-settings
    literals:
      - KINEWAVE_KAFKA=kafka:9092
      - KINEWAVE_REDIS=redis://redis:6379
      - KINEWAVE_ARCHIVE=/var/lib/kinewave/archive
      - KINEWAVE_ARCHIVE_DAYS=30
