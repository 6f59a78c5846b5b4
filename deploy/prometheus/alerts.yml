# These expect the relays to be scraped under the job name softwired.
# Each runbook_url leads to the manual as the package installs it. If you publish the manual, put its address there.
groups:
  - name: softwired
    rules:
      - alert: SoftwiredDown
        expr: up{job="softwired"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Run systemctl status softwired and journalctl -u softwired there. If the machine is lost, replace the relay.
          runbook_url: file:///usr/share/doc/softwired/docs/tasks.md#replace-a-relay
      - alert: SoftwiredUnhealthy
        expr: softwired_healthy == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot forward"
          description: The first line of softwired status names the link, next hop or worker that has failed.
          runbook_url: file:///usr/share/doc/softwired/docs/operations.md#watching-it
      - alert: SoftwiredDegraded
        expr: softwired_warnings > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} forwards, but something is wrong"
          description: Run softwired status, which lists each warning. Mend a spare link before the last one fails.
          runbook_url: file:///usr/share/doc/softwired/docs/operations.md#watching-it
      - alert: SoftwiredOverloaded
        expr: rate(softwired_worker_overloaded_seconds_total[5m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Lcore {{ $labels.lcore }} of {{ $labels.instance }} cannot keep up"
          description: Run softwired top to see whether it is a flood. If it is not, add lcores or relays.
          runbook_url: file:///usr/share/doc/softwired/docs/tasks.md#ride-out-a-flood
      - alert: SoftwiredLosingFrames
        expr: rate(softwired_port_missed_frames_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The link {{ $labels.port }} of {{ $labels.instance }} loses frames before a worker sees them"
          description: If the workers are overloaded, add lcores. If they are not, their cores are shared; run softwired check --host.
          runbook_url: file:///usr/share/doc/softwired/docs/performance.md#host-tuning
      - alert: SoftwiredCannotSend
        expr: rate(softwired_dropped_frames_total{reason=~"tx_full|no_gateway|fragment_shed|handoff_full"}[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops good traffic as {{ $labels.reason }}"
          description: For tx_full, look at the speed of the outgoing link. For no_gateway, look at the next hop. For fragment_shed, add lcores. For handoff_full, look for a flood of fragments.
          runbook_url: file:///usr/share/doc/softwired/docs/drops.md
      - alert: SoftwiredWorkerBusy
        expr: rate(softwired_worker_busy_seconds_total[5m]) > 0.95
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Lcore {{ $labels.lcore }} of {{ $labels.instance }} is seldom idle"
          description: Nothing need be lost yet. Plan more lcores, and check that the other relays could take over this traffic.
          runbook_url: file:///usr/share/doc/softwired/docs/performance.md#sizing
      - alert: SoftwiredBuffersLow
        expr: softwired_mbufs_in_use / softwired_mbufs_capacity > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of packet buffers"
          description: Look in softwired status for a link that has stopped sending. If there is none, drain the relay and restart it.
          runbook_url: file:///usr/share/doc/softwired/docs/links.md#drivers
      - alert: SoftwiredFragmentTableFull
        expr: softwired_fragment_datagrams_in_use / softwired_fragment_datagrams_capacity > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds many incomplete datagrams"
          description: Run softwired trace --verdict held. Few addresses mean a flood; many mean that the routers send the fragments of one datagram to different relays.
          runbook_url: file:///usr/share/doc/softwired/docs/security.md#fragments
      - alert: SoftwiredReloadRefused
        expr: softwired_last_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs an older config than its file"
          description: Run softwired reload --dry-run, which names the mistake. Correct it, and reload.
          runbook_url: file:///usr/share/doc/softwired/docs/changing.md#what-is-refused
      - alert: SoftwiredConfigHeld
        expr: softwired_fault{kind="config_held"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has kept its last config in place of its file"
          description: Run softwired status, whose warning says why. Mend the file, and reload.
          runbook_url: file:///usr/share/doc/softwired/docs/changing.md#a-start
      - alert: SoftwiredDomainFallenAway
        # The sum is over all relays, so a drain does not count. A domain under 10 packets a second is too quiet to judge.
        expr: >-
          sum by (domain, direction) (rate(softwired_domain_forwarded_frames_total[2m]))
          < 0.2 * (sum by (domain, direction) (rate(softwired_domain_forwarded_frames_total[30m] offset 5m)) > 10)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The domain {{ $labels.domain }} forwards under a fifth of its usual traffic, going {{ $labels.direction }}"
          description: Run softwired fleet history, and roll back a recent change. If there is none, look at the routes to the relays.
          runbook_url: file:///usr/share/doc/softwired/docs/changing.md#going-back
      - alert: SoftwiredClusterAway
        expr: softwired_cluster_away == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot follow etcd, so no lease can start or renew"
          description: Run softwired status, which says whether etcd is out of reach or has gone back in time. Mend that before the leases run out.
          runbook_url: file:///usr/share/doc/softwired/docs/bindings.md#several-relays
      - alert: SoftwiredCannotStore
        expr: softwired_fault{kind=~"disk_full|store|etcd_full"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No lease can start or renew at {{ $labels.instance }}, because of the fault {{ $labels.kind }}"
          description: Run softwired status, whose warning names the fix. Mend that before the leases run out.
          runbook_url: file:///usr/share/doc/softwired/docs/operations.md#faults
      - alert: SoftwiredPoolFull
        expr: softwired_fault{kind="pool_full"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no address left for a new subscriber"
          description: Run softwired status, which names the domain. Add a prefix to its ipv4_pools.
          runbook_url: file:///usr/share/doc/softwired/docs/tasks.md#add-a-pool
      - alert: SoftwiredPoolFilling
        expr: sum by (instance, domain) (softwired_pool_in_use) / sum by (instance, domain) (softwired_pool_capacity) > 0.85
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The pools of {{ $labels.domain }} are more than 85% full"
          description: Add a prefix to the domain's ipv4_pools before new subscribers are turned away.
          runbook_url: file:///usr/share/doc/softwired/docs/tasks.md#add-a-pool
      - alert: SoftwiredConfigDiffers
        expr: softwired_fault{kind=~"config_differs|unused_bindings"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} maps or filters unlike the other relays"
          description: Run softwired fleet status, which shows the difference by key. Drain the relay until its config agrees.
          runbook_url: file:///usr/share/doc/softwired/docs/fleet.md#see-it
      - alert: SoftwiredRelaySilent
        expr: max(softwired_fleet_relays{state="silent"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A relay of the fleet has gone silent
          description: Run softwired fleet status to see which. If it is gone for good, run softwired fleet forget with its name.
          runbook_url: file:///usr/share/doc/softwired/docs/fleet.md#see-it
      - alert: SoftwiredFault
        expr: softwired_fault{kind=~"clock|history|log|host_interface|api"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has the fault {{ $labels.kind }}"
          description: Run softwired status, whose warning names the fix.
          runbook_url: file:///usr/share/doc/softwired/docs/operations.md#faults
      - alert: SoftwiredLeftDraining
        expr: softwired_draining == 1
        for: 4h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is still drained"
          description: If the maintenance is over, run softwired drain --undo.
          runbook_url: file:///usr/share/doc/softwired/docs/operations.md#more-than-one-machine
      - alert: SoftwiredSubscriberFlooded
        expr: softwired_flooded_subscribers > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} subscribers flooded with {{ $labels.protocol }}, going {{ $labels.direction }}"
          description: Run softwired status, which names each and says what its flood is made of.
          runbook_url: file:///usr/share/doc/softwired/docs/subscribers.md#floods
