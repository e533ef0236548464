# Prometheus alert rules. They expect the scrape job to be named sentinel-proxy.
# Each runbook_url is relative to the repository: put the address of your copy before it.
# Test them with `promtool test rules config/alerts.test.yml`.
groups:
  - name: sentinel-proxy
    rules:
      - alert: ProxyDown
        expr: up{job="sentinel-proxy"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          runbook_url: "docs/runbook.md#proxydown"

      - alert: ProxyHasNoMaster
        expr: proxy_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.master }} has no usable master. `proxy status` says why."
          runbook_url: "docs/runbook.md#proxyhasnomaster"

      - alert: ProxyWritesStopped
        expr: proxy_write_gate{state="open"} == 0 and on (instance, master) proxy_ready == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The write gate of {{ $labels.master }} is closed. `proxy status` says why."
          runbook_url: "docs/runbook.md#proxywritesstopped"

      - alert: ProxyFailoverImpossible
        expr: proxy_voter_margin < 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Too few voters of {{ $labels.master }} are up to elect a leader."
          runbook_url: "docs/runbook.md#proxyfailoverimpossible"

      - alert: ProxyFailoverWouldFail
        expr: proxy_failover_possible == 0 unless proxy_voter_margin < 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.master }} would not survive the loss of its master. `proxy status` says why."
          runbook_url: "docs/runbook.md#proxyfailoverwouldfail"

      - alert: ProxyCannotRecordVotes
        expr: proxy_state_file_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its state file, so it does not vote."
          runbook_url: "docs/runbook.md#proxycannotrecordvotes"

      - alert: ProxyVoterDown
        expr: proxy_voters{state="down"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A voter of {{ $labels.master }} is down. Bring it back, or `proxy forget` it."
          runbook_url: "docs/runbook.md#proxyvoterdown"

      - alert: ProxyNoGoodReplica
        expr: proxy_good_replicas == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.master }} has no replica to fail over to."
          runbook_url: "docs/runbook.md#proxynogoodreplica"

      - alert: ProxyDegraded
        expr: proxy_problems > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.master }} has had a problem for half an hour. `proxy status` lists it."
          runbook_url: "docs/runbook.md#proxydegraded"

      - alert: ProxyEpochBehind
        expr: proxy_config_epoch < on (job, master) group_left max by (job, master) (proxy_config_epoch)
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has missed a failover of {{ $labels.master }}."
          runbook_url: "docs/runbook.md#proxyepochbehind"

      - alert: ProxyMasterFlapping
        expr: increase(proxy_master_switches_total[15m]) > 3.5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.master }} keeps changing master. Is down-after too short?"
          runbook_url: "docs/runbook.md#proxymasterflapping"

      - alert: ProxyNearClientLimit
        expr: sum without (master) (proxy_clients) > 0.9 * proxy_max_clients
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is above 90% of max-clients."
          runbook_url: "docs/runbook.md#proxynearclientlimit"

      - alert: ProxyNearDescriptorLimit
        expr: process_open_fds{job="sentinel-proxy"} > 0.9 * process_max_fds
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is above 90% of its limit on open files."
          runbook_url: "docs/runbook.md#proxyneardescriptorlimit"

      - alert: ProxyReloadFailed
        expr: proxy_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new file, and may not survive a restart."
          runbook_url: "docs/runbook.md#proxyreloadfailed"
