# Pods on several nodes share both, so the storage class must offer ReadWriteMany.
# User 10001 must be able to read the site and write the archive. The pods' fsGroup sees to that
# only if the CSIDriver has `fsGroupPolicy: File`. Otherwise see docs/how-to/run.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: kinewave-site
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 1Gi }
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: kinewave-archive
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 50Gi }
