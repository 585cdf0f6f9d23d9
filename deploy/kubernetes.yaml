# Three nodes, at http://pinion:7420. Build deploy/Dockerfile, push it, and put its name in `image` below. Then:
#
#   kubectl create secret generic pinion \
#     --from-literal=cluster-secret=$(openssl rand -hex 32) --from-literal=admin-key=$(openssl rand -hex 32)
#   kubectl create configmap pinion-founding --from-literal=until=$(($(date +%s) + 900))
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl rollout status statefulset pinion && kubectl delete configmap pinion-founding
#
# The ConfigMap lets pinion-0 found the cluster in the next 15 minutes, unless another node answers. At any other time
# a pod with an empty volume joins the others, or fails until they are back: it never founds a second cluster.
apiVersion: v1
kind: Service
metadata:
  name: pinion
spec:
  selector: {app.kubernetes.io/name: pinion}
  ports:
    - {name: http, port: 7420, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  name: pinion-peers
spec:
  clusterIP: None
  # Nodes must find each other to become ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: pinion}
  ports:
    - {name: peer, port: 7520, targetPort: peer}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pinion
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: pinion}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pinion
spec:
  serviceName: pinion-peers
  replicas: 3
  # No node is ready without a quorum, so after a full stop they cannot start one by one.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: pinion}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pinion}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: pinion}
      containers:
        - name: pinion
          image: pinion:0.1.0
          command:
            - sh
            - -euc
            - |
              port=${PINION_LISTEN##*:} peer_port=${PINION_PEER_LISTEN##*:}
              founds=false others=
              if [ "$SELF" = "${NODES%% *}" ] && [ "$(date +%s)" -lt "${FOUND_UNTIL:-0}" ]; then founds=true; fi
              for node in $NODES; do
                if [ "$node" = "$SELF" ]; then continue; fi
                others=${others:+$others,}$node:$peer_port
                # Only a node that has a cluster answers.
                if $founds && curl -fs -o /dev/null -m 2 --noproxy '*' "http://$node:$port/healthz"; then founds=false; fi
              done
              # A node that is already a member ignores both flags.
              if $founds; then set -- --bootstrap; else set -- --join "$others"; fi
              exec pinion serve --peer-advertise "$SELF:$peer_port" "$@"
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - {name: DOMAIN, value: "pinion-peers.$(NAMESPACE).svc"}
            - {name: SELF, value: "$(POD).$(DOMAIN)"}
            - {name: NODES, value: "pinion-0.$(DOMAIN) pinion-1.$(DOMAIN) pinion-2.$(DOMAIN)"}
            - name: FOUND_UNTIL
              valueFrom:
                configMapKeyRef: {name: pinion-founding, key: until, optional: true}
            - {name: PINION_DATA, value: /var/lib/pinion/data}
            - {name: PINION_LISTEN, value: "0.0.0.0:7420"}
            - {name: PINION_PEER_LISTEN, value: "0.0.0.0:7520"}
            - {name: PINION_PUBLIC_URL, value: "http://pinion.$(NAMESPACE).svc:7420"}
            - name: PINION_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: {name: pinion, key: cluster-secret}
            - name: PINION_ADMIN_KEY
              valueFrom:
                secretKeyRef: {name: pinion, key: admin-key}
          ports:
            - {name: http, containerPort: 7420}
            - {name: peer, containerPort: 7520}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Time for the Service to stop sending requests here.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/pinion}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
