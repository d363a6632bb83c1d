apiVersion: apps/v1
kind: Deployment
metadata:
  name: kinewave-worker
spec:
  replicas: 2
  # A new release's workers stand by until the last old one has left, so they all start at once.
  # Recreate would stop the estimates while they compile, and let `rollout undo` start an old
  # release on an upgraded store.
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 100% }
  selector:
    matchLabels: { app.kubernetes.io/component: worker }
  template:
    metadata:
      labels: { app.kubernetes.io/component: worker }
    spec:
      # Preferred and not required, so that an update can add a pod on a cluster of two nodes.
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: kinewave
                    app.kubernetes.io/component: worker
      containers:
        - name: kinewave
          env:
            - { name: KINEWAVE_ROLE, value: worker }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 4Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kinewave-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: worker }
