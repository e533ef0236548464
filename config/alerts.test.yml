# Instance a is faulty in every way, and b is healthy. Each alert must fire for a alone.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="sentinel-proxy", instance="a"}', values: 0x20 }
      - { series: 'up{job="sentinel-proxy", instance="b"}', values: 1x20 }
      - { series: 'proxy_ready{instance="a", master="lost"}', values: 0x20 }
      - { series: 'proxy_ready{instance="a", master="m"}', values: 1x20 }
      - { series: 'proxy_ready{instance="b", master="m"}', values: 1x9 0 1x10 }
      - { series: 'proxy_write_gate{instance="a", master="lost", state="open"}', values: 0x20 }
      - { series: 'proxy_write_gate{instance="a", master="m", state="open"}', values: 0x20 }
      - { series: 'proxy_write_gate{instance="b", master="m", state="open"}', values: 1x20 }
      - { series: 'proxy_write_gate{instance="b", master="m", state="holding"}', values: 0x20 }
      - { series: 'proxy_voter_margin{instance="a", master="m"}', values: -1x20 }
      - { series: 'proxy_voter_margin{instance="b", master="m"}', values: 0x20 }
      - { series: 'proxy_failover_possible{instance="a", master="m"}', values: 0x20 }
      - { series: 'proxy_failover_possible{instance="a", master="lost"}', values: 0x20 }
      - { series: 'proxy_failover_possible{instance="b", master="m"}', values: 1x7 0 0 0 1x9 }
      - { series: 'proxy_problems{instance="a", master="m"}', values: 2x40 }
      - { series: 'proxy_problems{instance="b", master="m"}', values: 0x20 1x20 }
      - { series: 'proxy_state_file_failing{instance="a"}', values: 1x20 }
      - { series: 'proxy_state_file_failing{instance="b"}', values: 0x20 }
      - { series: 'proxy_voters{instance="a", master="m", state="down"}', values: 1x20 }
      - { series: 'proxy_voters{instance="b", master="m", state="down"}', values: 0x5 1x15 }
      - { series: 'proxy_good_replicas{instance="a", master="m"}', values: 0x20 }
      - { series: 'proxy_good_replicas{instance="b", master="m"}', values: 1x20 }
      - { series: 'proxy_config_epoch{instance="a", master="m"}', values: 1x20 }
      - { series: 'proxy_config_epoch{instance="b", master="m"}', values: 2x20 }
      - { series: 'proxy_master_switches_total{instance="a", master="m"}', values: 0+1x20 }
      - { series: 'proxy_master_switches_total{instance="b", master="m"}', values: 0x5 2x15 }
      - { series: 'proxy_clients{instance="a", master="lost"}', values: 45x20 }
      - { series: 'proxy_clients{instance="a", master="m"}', values: 50x20 }
      - { series: 'proxy_clients{instance="b", master="m"}', values: 50x20 }
      - { series: 'proxy_max_clients{instance="a"}', values: 100x20 }
      - { series: 'proxy_max_clients{instance="b"}', values: 100x20 }
      - { series: 'process_open_fds{job="sentinel-proxy", instance="a"}', values: 95x20 }
      - { series: 'process_open_fds{job="sentinel-proxy", instance="b"}', values: 50x20 }
      - { series: 'process_max_fds{job="sentinel-proxy", instance="a"}', values: 100x20 }
      - { series: 'process_max_fds{job="sentinel-proxy", instance="b"}', values: 100x20 }
      - { series: 'proxy_reload_failed{instance="a"}', values: 1x20 }
      - { series: 'proxy_reload_failed{instance="b"}', values: 0x20 }
    alert_rule_test:
      - alertname: ProxyDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, job: sentinel-proxy }
            exp_annotations:
              summary: "a does not answer scrapes."
              runbook_url: "docs/runbook.md#proxydown"
      - alertname: ProxyHasNoMaster
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, master: lost }
            exp_annotations:
              summary: "lost has no usable master. `proxy status` says why."
              runbook_url: "docs/runbook.md#proxyhasnomaster"
      - alertname: ProxyWritesStopped
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, master: m, state: open }
            exp_annotations:
              summary: "The write gate of m is closed. `proxy status` says why."
              runbook_url: "docs/runbook.md#proxywritesstopped"
      - alertname: ProxyFailoverImpossible
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, master: m }
            exp_annotations:
              summary: "Too few voters of m are up to elect a leader."
              runbook_url: "docs/runbook.md#proxyfailoverimpossible"
      - alertname: ProxyFailoverWouldFail
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, master: lost }
            exp_annotations:
              summary: "lost would not survive the loss of its master. `proxy status` says why."
              runbook_url: "docs/runbook.md#proxyfailoverwouldfail"
      - alertname: ProxyCannotRecordVotes
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "a cannot write its state file, so it does not vote."
              runbook_url: "docs/runbook.md#proxycannotrecordvotes"
      - alertname: ProxyVoterDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, master: m, state: down }
            exp_annotations:
              summary: "A voter of m is down. Bring it back, or `proxy forget` it."
              runbook_url: "docs/runbook.md#proxyvoterdown"
      - alertname: ProxyNoGoodReplica
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, master: m }
            exp_annotations:
              summary: "m has no replica to fail over to."
              runbook_url: "docs/runbook.md#proxynogoodreplica"
      - alertname: ProxyDegraded
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, master: m }
            exp_annotations:
              summary: "m has had a problem for half an hour. `proxy status` lists it."
              runbook_url: "docs/runbook.md#proxydegraded"
      - alertname: ProxyEpochBehind
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, master: m }
            exp_annotations:
              summary: "a has missed a failover of m."
              runbook_url: "docs/runbook.md#proxyepochbehind"
      - alertname: ProxyMasterFlapping
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, master: m }
            exp_annotations:
              summary: "m keeps changing master. Is down-after too short?"
              runbook_url: "docs/runbook.md#proxymasterflapping"
      - alertname: ProxyNearClientLimit
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a is above 90% of max-clients."
              runbook_url: "docs/runbook.md#proxynearclientlimit"
      - alertname: ProxyNearDescriptorLimit
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, job: sentinel-proxy }
            exp_annotations:
              summary: "a is above 90% of its limit on open files."
              runbook_url: "docs/runbook.md#proxyneardescriptorlimit"
      - alertname: ProxyReloadFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a refused its new file, and may not survive a restart."
              runbook_url: "docs/runbook.md#proxyreloadfailed"
