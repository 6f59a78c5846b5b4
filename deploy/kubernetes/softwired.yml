# One relay on each node that has the label softwired=relay. See docs/automation.md.
# The nodes need the SR-IOV device plugin with two resources bound to vfio-pci, huge pages, and the static CPU manager.
apiVersion: v1
kind: ConfigMap
metadata:
  name: softwired
data:
  softwired.toml: |
    [dpdk]
    lcores = "auto"

    [management]
    metrics = "[::]:9464"

    [port.internet]
    device = "${PCIDEVICE_INTEL_COM_INTERNET}"
    ipv4 = "198.51.100.1/24"
    ipv4_gateway = "198.51.100.2"

    [port.access]
    device = "${PCIDEVICE_INTEL_COM_ACCESS}"
    ipv6 = "2001:db8:eeee:6::1/64"
    ipv6_gateway = "2001:db8:eeee:6::2"

    [[domain]]
    name = "residential"
    mode = "map-t"
    dmr = "2001:db8:ffff::/64"

    [[domain.rule]]
    ipv4_prefix = "192.0.2.0/24"
    ipv6_prefix = "2001:db8::/40"
    ea_length = 16
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: softwired
spec:
  selector:
    matchLabels: {app: softwired}
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1}
  template:
    metadata:
      labels: {app: softwired}
    spec:
      nodeSelector: {softwired: relay}
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      containers:
        - name: softwired
          image: softwired
          imagePullPolicy: IfNotPresent
          ports:
            - {name: metrics, containerPort: 9464}
          # With only limits, and a whole number of cores, the pod has those cores to itself.
          resources:
            limits:
              cpu: "3"
              memory: 2Gi
              hugepages-2Mi: 512Mi
              intel.com/internet: "1"
              intel.com/access: "1"
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
              add: [IPC_LOCK]
          startupProbe:
            tcpSocket: {port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
          # This is not /healthz, since no restart brings back a gateway.
          livenessProbe:
            httpGet: {path: /metrics, port: metrics}
            timeoutSeconds: 10
          lifecycle:
            preStop:
              exec:
                command: [sh, -c, softwired drain --force && sleep 10]
          volumeMounts:
            - {name: config, mountPath: /etc/softwired, readOnly: true}
            - {name: state, mountPath: /var/lib/softwired}
            - {name: run, mountPath: /run}
            - {name: hugepages, mountPath: /dev/hugepages}
      volumes:
        - name: config
          configMap: {name: softwired}
        - name: state
          hostPath: {path: /var/lib/softwired, type: DirectoryOrCreate}
        - name: run
          emptyDir: {medium: Memory}
        - name: hugepages
          emptyDir: {medium: HugePages}
