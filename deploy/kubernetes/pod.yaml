# What the API's and the workers' pods have in common.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      automountServiceAccountToken: false
      # A Service named kinewave would otherwise set KINEWAVE_PORT to "tcp://...".
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        # It reaches the two claims only with some storage drivers: see storage.yaml.
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: kinewave
          image: kinewave
          args: [serve, /site]
          envFrom:
            - configMapRef: { name: kinewave-settings }
            - secretRef: { name: kinewave-secrets }
          ports:
            - { name: http, containerPort: 8000 }
          # The first start compiles the kernels.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: site, mountPath: /site, readOnly: true }
            - { name: data, mountPath: /var/lib/kinewave }
            - { name: compiled, mountPath: /var/cache/kinewave }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: site
          persistentVolumeClaim: { claimName: kinewave-site }
        - name: data
          persistentVolumeClaim: { claimName: kinewave-archive }
        - name: compiled
          emptyDir: { sizeLimit: 256Mi }
        - name: scratch
          emptyDir: { sizeLimit: 256Mi }
