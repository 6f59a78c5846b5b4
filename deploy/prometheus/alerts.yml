# These expect the relays to be scraped under the job name softwired.
groups:
  - name: softwired
    rules:
      - alert: SoftwiredDown
        expr: up{job="softwired"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer; see systemctl status softwired"}
      - alert: SoftwiredUnhealthy
        expr: softwired_healthy == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has lost a worker, or its last way out to one side; see softwired status"}
      - alert: SoftwiredDegraded
        expr: softwired_warnings > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} forwards, but has lost a spare link or leans on one worker; see softwired status"}
      - alert: SoftwiredOverloaded
        expr: rate(softwired_worker_overloaded_seconds_total[5m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Lcore {{ $labels.lcore }} of {{ $labels.instance }} cannot keep up; add lcores"}
      - alert: SoftwiredLosingFrames
        expr: rate(softwired_port_missed_frames_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.port }} port of {{ $labels.instance }} gets more than its workers take; add lcores"}
      - alert: SoftwiredCannotSend
        expr: rate(softwired_dropped_frames_total{reason=~"tx_full|no_gateway|fragment_shed"}[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} drops good traffic as {{ $labels.reason }}"}
      - alert: SoftwiredWorkerBusy
        expr: rate(softwired_worker_busy_seconds_total[5m]) > 0.95
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Lcore {{ $labels.lcore }} of {{ $labels.instance }} is seldom idle; watch for missed frames"}
      - alert: SoftwiredBuffersLow
        expr: softwired_mbufs_in_use / softwired_mbufs_capacity > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is short of packet buffers"}
      - alert: SoftwiredFragmentTableFull
        expr: softwired_fragment_datagrams_in_use / softwired_fragment_datagrams_capacity > 0.9
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} holds many incomplete datagrams; see softwired trace --verdict held"}
      - alert: SoftwiredReloadRefused
        expr: softwired_last_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} runs an older config than its file, and may not restart; see softwired check"}
      - alert: SoftwiredClusterAway
        expr: softwired_cluster_away == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot follow etcd, so no lease can start or renew; see softwired status"}
      - alert: SoftwiredLeftDraining
        expr: softwired_draining == 1
        for: 4h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is still drained; end that with softwired drain --undo"}
