# Three pods, each an application with its own SQLite file, and rowcast beside it. Needs Kubernetes 1.29.
# Set the two images, and create the secret first:
#
#   kubectl create secret generic rowcast --from-literal=secret="$(rowcast secret)" --from-literal=token="$(rowcast secret)"
apiVersion: v1
kind: Service
metadata:
  name: shop-peers
spec:
  clusterIP: None # the name has every pod's address
  publishNotReadyAddresses: true # a pod needs its peers in order to become ready
  selector: {app: shop}
  ports:
    - {name: peers, port: 2334}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shop
spec:
  serviceName: shop-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      # One user for every container, since all of them write the database and its -wal and -shm files.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The application's migrations create the tables, which the first pods have no peer to copy from.
        - name: migrate
          image: registry.example.com/shop:1
          args: [migrate]
          volumeMounts:
            - {name: data, mountPath: /data}
        - name: rowcast
          image: registry.example.com/rowcast:1
          restartPolicy: Always # a sidecar: it starts before the application, and stops after it
          args:
            - run
            - --db=/data/shop.db
            - --node=$(POD_NAME)
            - --peer=shop-peers
            - --secret-file=/etc/rowcast/secret
            - --http=0.0.0.0:2335
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            # As a variable, so that `kubectl exec shop-0 -c rowcast -- rowcast status` finds it too.
            - {name: ROWCAST_HTTP_TOKEN_FILE, value: /etc/rowcast/token}
          ports:
            - {name: peers, containerPort: 2334}
            - {name: rowcast-http, containerPort: 2335}
          startupProbe:
            httpGet: {path: /healthz, port: 2335}
            periodSeconds: 2
            failureThreshold: 150
          # Keeps traffic from the pod while its copy is unfit to read.
          readinessProbe:
            httpGet: {path: /readyz, port: 2335}
            periodSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: rowcast, mountPath: /etc/rowcast, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: shop
          image: registry.example.com/shop:1
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: rowcast
          secret: {secretName: rowcast, defaultMode: 0440}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    # A block device: SQLite's locks do not hold on a network file system.
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
