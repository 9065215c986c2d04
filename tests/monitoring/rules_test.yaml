# Cases for `promtool test rules`. Each alert is quiet, then fires, then clears.
rule_files: [../../helm/files/rules.yaml]
evaluation_interval: 1m

tests:
  - name: replicas are summed before dividing, and an idle site has no ratio
    interval: 1m
    input_series:
      - {series: 'sendonce_plain_bytes_total{job="hq", instance="a"}', values: 0+59400x10}
      - {series: 'sendonce_link_bytes_total{job="hq", instance="a"}', values: 0+600x10}
      - {series: 'sendonce_plain_bytes_total{job="hq", instance="b"}', values: 0+600x10}
      - {series: 'sendonce_link_bytes_total{job="hq", instance="b"}', values: 0+600x10}
      - {series: 'sendonce_plain_bytes_total{job="idle", instance="c"}', values: 0x10}
      - {series: 'sendonce_link_bytes_total{job="idle", instance="c"}', values: 0+60x10}
    promql_expr_test:
      - {expr: round(job:sendonce_dedup_ratio:rate5m), eval_time: 10m, exp_samples: &fifty [{labels: '{job="hq"}', value: 50}]}
      - {expr: round(job:sendonce_dedup_ratio:rate1h), eval_time: 10m, exp_samples: *fifty}
      - {expr: round(job:sendonce_dedup_ratio:rate1d), eval_time: 10m, exp_samples: *fifty}

  - name: a site stops answering, and other jobs are not ours
    interval: 1m
    input_series:
      - {series: 'up{job="hq", instance="a"}', values: 1x4 0x9 1x5}
      - {series: 'sendonce_build_info{job="hq", instance="a"}', values: 1x4 stale _x9 1x5}
      - {series: 'up{job="other", instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: SendonceSiteDown, eval_time: 6m}
      - alertname: SendonceSiteDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: hq, instance: a}
            exp_annotations:
              summary: hq at a does not answer scrapes.
              runbook: docs/monitoring.md#sendoncesitedown
      - {alertname: SendonceSiteDown, eval_time: 16m}

  - name: a pod's replacement never answers, until a third one does
    interval: 1m
    input_series:
      - {series: 'up{job="hq", instance="a"}', values: 1x4 stale}
      - {series: 'sendonce_build_info{job="hq", instance="a"}', values: 1x4 stale}
      - {series: 'up{job="hq", instance="b"}', values: _x5 0x14 stale}
      - {series: 'up{job="hq", instance="c"}', values: _x20 1x5}
    alert_rule_test:
      - {alertname: SendonceSiteGone, eval_time: 15m}
      - alertname: SendonceSiteDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: hq, instance: b}
            exp_annotations:
              summary: hq at b does not answer scrapes.
              runbook: docs/monitoring.md#sendoncesitedown
      - {alertname: SendonceSiteDown, eval_time: 22m}

  - name: a pod's replacement is long in being scheduled
    interval: 1m
    input_series:
      - {series: 'up{job="hq", instance="a"}', values: 1x4 stale}
      - {series: 'sendonce_build_info{job="hq", instance="a"}', values: 1x4 stale}
      - {series: 'up{job="hq", instance="b"}', values: _x20 1x5}
    alert_rule_test:
      - {alertname: SendonceSiteGone, eval_time: 8m}
      - alertname: SendonceSiteGone
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: hq}
            exp_annotations:
              summary: hq has no process left to scrape.
              runbook: docs/monitoring.md#sendoncesitegone
      - {alertname: SendonceSiteGone, eval_time: 22m}

  - name: a hub restarts, and one of its peers is long in coming back
    interval: 1m
    input_series:
      - {series: 'sendonce_build_info{job="hq", instance="a", role="serve"}', values: 1x4 stale}
      - {series: 'sendonce_links_up{job="hq", instance="a", peer="late"}', values: 1x4 stale}
      - {series: 'sendonce_links_up{job="hq", instance="a", peer="back"}', values: 1x4 stale}
      - {series: 'sendonce_build_info{job="hq", instance="b", role="serve"}', values: _x5 1x20}
      - {series: 'sendonce_links_up{job="hq", instance="b", peer="back"}', values: _x6 1x20}
      - {series: 'sendonce_links_up{job="hq", instance="b", peer="late"}', values: _x20 1x5}
    alert_rule_test:
      - alertname: SendoncePeerGone
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: hq, peer: late}
            exp_annotations:
              summary: No replica of hq has a link from late.
              runbook: docs/monitoring.md#sendoncepeergone
      - {alertname: SendoncePeerGone, eval_time: 22m}

  - name: a link is down, and a drain is not an outage
    interval: 1m
    input_series:
      - {series: 'sendonce_ready{job="branch", instance="a"}', values: 0x9 1x5}
      - {series: 'sendonce_draining{job="branch", instance="a"}', values: 0x15}
      - {series: 'sendonce_ready{job="branch", instance="b"}', values: 0x15}
      - {series: 'sendonce_draining{job="branch", instance="b"}', values: 1x15}
    alert_rule_test:
      - {alertname: SendonceLinkDown, eval_time: 1m}
      - alertname: SendonceLinkDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: branch, instance: a}
            exp_annotations:
              summary: branch at a has no link.
              runbook: docs/monitoring.md#sendoncelinkdown
      - {alertname: SendonceLinkDown, eval_time: 11m}

  - name: one peer leaves for good, and another only moves between replicas
    interval: 1m
    input_series:
      - {series: 'sendonce_build_info{job="hq", instance="a", role="serve"}', values: 1x70}
      - {series: 'sendonce_links_up{job="hq", instance="a", peer="gone"}', values: 1x4 0x65}
      - {series: 'sendonce_links_up{job="hq", instance="a", peer="moved"}', values: 1x4 0x65}
      - {series: 'sendonce_links_up{job="hq", instance="b", peer="moved"}', values: 0x4 1x65}
    alert_rule_test:
      - {alertname: SendoncePeerGone, eval_time: 8m}
      - alertname: SendoncePeerGone
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: hq, peer: gone}
            exp_annotations:
              summary: No replica of hq has a link from gone.
              runbook: docs/monitoring.md#sendoncepeergone
      - {alertname: SendoncePeerGone, eval_time: 68m}

  - name: a cache is down, and later it answers but keeps failing
    interval: 1m
    input_series:
      - {series: 'sendonce_cache_healthy{job="hq", tier="redis"}', values: 0x9 1x30}
      - {series: 'sendonce_cache_errors_total{job="hq", tier="redis"}', values: 0x19 0+60x10 600x10}
    alert_rule_test:
      - {alertname: SendonceCacheFailing, eval_time: 3m}
      - alertname: SendonceCacheFailing
        eval_time: 7m
        exp_alerts: &failing
          - exp_labels: {severity: warning, job: hq, tier: redis}
            exp_annotations:
              summary: The redis cache of hq is failing.
              runbook: docs/monitoring.md#sendoncecachefailing
      - {alertname: SendonceCacheFailing, eval_time: 12m}
      - {alertname: SendonceCacheFailing, eval_time: 29m, exp_alerts: *failing}
      - {alertname: SendonceCacheFailing, eval_time: 35m}

  - name: repairs go on, and slow readers do not count
    interval: 1m
    input_series:
      - {series: 'sendonce_repairs_total{job="hq", peer="a", reason="missing"}', values: 0+120x25 3000x10}
      - {series: 'sendonce_repairs_total{job="hq", peer="b", reason="dropped"}', values: 0+120x36}
    alert_rule_test:
      - {alertname: SendonceManyRepairs, eval_time: 10m}
      - alertname: SendonceManyRepairs
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: warning, job: hq, peer: a}
            exp_annotations:
              summary: hq keeps asking a for frames again.
              runbook: docs/monitoring.md#sendoncemanyrepairs
      - {alertname: SendonceManyRepairs, eval_time: 33m}

  - name: a ratio of 10 falls to 1 for two hours; one site was always poor, and one went quiet
    interval: 1m
    input_series:
      - {series: 'sendonce_plain_bytes_total{job="hq"}', values: 0+100000000x360}
      - {series: 'sendonce_link_bytes_total{job="hq"}', values: 0+10000000x179 1800000000+100000000x119 13800000000+10000000x60}
      - {series: 'sendonce_plain_bytes_total{job="poor"}', values: 0+100000000x360}
      - {series: 'sendonce_link_bytes_total{job="poor"}', values: 0+100000000x360}
      - {series: 'sendonce_plain_bytes_total{job="quiet"}', values: 0+100000000x179 18000000000+1000x180}
      - {series: 'sendonce_link_bytes_total{job="quiet"}', values: 0+10000000x179 1800000000+1000x180}
    alert_rule_test:
      - {alertname: SendonceRatioCollapsed, eval_time: 200m}
      - alertname: SendonceRatioCollapsed
        eval_time: 290m
        exp_alerts:
          - exp_labels: {severity: warning, job: hq}
            exp_annotations:
              summary: hq has almost stopped saving bytes.
              runbook: docs/monitoring.md#sendonceratiocollapsed
      - {alertname: SendonceRatioCollapsed, eval_time: 350m}

  - name: a certificate nears its end, and is renewed
    interval: 1m
    input_series:
      # 14 days and 5 minutes, then 90 days.
      - {series: 'sendonce_certificate_expiry_timestamp_seconds{job="hq", certificate="link"}', values: 1209900x24 7776000x5}
    alert_rule_test:
      - {alertname: SendonceCertificateExpiring, eval_time: 12m}
      - alertname: SendonceCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: hq, certificate: link}
            exp_annotations:
              summary: The link certificate of hq has under 14 days left.
              runbook: docs/monitoring.md#sendoncecertificateexpiring
      - {alertname: SendonceCertificateExpiring, eval_time: 27m}
