# For storage that ignores fsGroup: gives the archive's volume to the service's user.
# It is not in the base, since it runs as root, which a restricted namespace forbids.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: kinewave-worker
      spec:
        template:
          spec:
            initContainers:
              - name: chown-archive
                image: kinewave
                command: [chown, "10001:10001", /var/lib/kinewave]
                securityContext:
                  runAsNonRoot: false
                  runAsUser: 0
                  allowPrivilegeEscalation: false
                  readOnlyRootFilesystem: true
                  capabilities: { drop: [ALL], add: [CHOWN] }
                resources:
                  requests: { cpu: 10m, memory: 32Mi }
                  limits: { memory: 64Mi }
                volumeMounts:
                  - { name: data, mountPath: /var/lib/kinewave }
