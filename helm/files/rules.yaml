# Recording rules and alerts for sendonce. The runbook is in docs/monitoring.md.
#
# A site is one scrape job (in one namespace, on Kubernetes), and its replicas are that job's
# instances. Bytes are summed over replicas before dividing: an average of ratios would give an
# idle replica the weight of a busy one.
groups:
  - name: sendonce.records
    rules:
      - record: job:sendonce_plain_bytes:rate5m
        expr: sum by (namespace, job) (rate(sendonce_plain_bytes_total[5m]))
      - record: job:sendonce_link_bytes:rate5m
        expr: sum by (namespace, job) (rate(sendonce_link_bytes_total[5m]))
      - record: job:sendonce_dedup_ratio:rate5m
        expr: (job:sendonce_plain_bytes:rate5m > 0) / (job:sendonce_link_bytes:rate5m > 0)
      - record: job:sendonce_dedup_ratio:rate1h
        expr: |
          (sum by (namespace, job) (rate(sendonce_plain_bytes_total[1h])) > 0)
          / (sum by (namespace, job) (rate(sendonce_link_bytes_total[1h])) > 0)
      - record: job:sendonce_dedup_ratio:rate1d
        expr: |
          (sum by (namespace, job) (rate(sendonce_plain_bytes_total[1d])) > 0)
          / (sum by (namespace, job) (rate(sendonce_link_bytes_total[1d])) > 0)

  - name: sendonce.alerts
    rules:
      # By job, since a pod's replacement is a new instance, which may never have answered.
      - alert: SendonceSiteDown
        expr: up == 0 and on (namespace, job) last_over_time(sendonce_build_info[1d])
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} does not answer scrapes."
          runbook: docs/monitoring.md#sendoncesitedown

      # With no pod there is no target, and so no `up` to be 0.
      - alert: SendonceSiteGone
        expr: |
          count by (namespace, job) (last_over_time(sendonce_build_info[1d]))
          unless on (namespace, job) up
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }} has no process left to scrape."
          runbook: docs/monitoring.md#sendoncesitegone

      # Readiness also covers a site that has never had a link, and so has no peer series.
      - alert: SendonceLinkDown
        expr: sendonce_ready == 0 unless sendonce_draining == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} has no link."
          runbook: docs/monitoring.md#sendoncelinkdown

      # After a restart, a peer has no series until it links.
      # A peer may have left for good, so this one clears after an hour.
      - alert: SendoncePeerGone
        expr: |
          (
            sum by (namespace, job, peer) (max_over_time(sendonce_links_up[1h])) > 0
            unless sum by (namespace, job, peer) (sendonce_links_up) > 0
          )
          and on (namespace, job) sendonce_build_info{role="serve"}
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "No replica of {{ $labels.job }} has a link from {{ $labels.peer }}."
          runbook: docs/monitoring.md#sendoncepeergone

      - alert: SendonceCacheFailing
        expr: sendonce_cache_healthy == 0 or rate(sendonce_cache_errors_total[4m]) > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.tier }} cache of {{ $labels.job }} is failing."
          runbook: docs/monitoring.md#sendoncecachefailing

      # Dropped frames are left out: they come from a lack of memory, not from the caches.
      - alert: SendonceManyRepairs
        expr: |
          sum by (namespace, job, peer) (rate(sendonce_repairs_total{reason!="dropped"}[5m])) > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} keeps asking {{ $labels.peer }} for frames again."
          runbook: docs/monitoring.md#sendoncemanyrepairs

      # Against the site's own past, since a good ratio depends on the workload.
      - alert: SendonceRatioCollapsed
        expr: |
          job:sendonce_dedup_ratio:rate1h < 1.5
          and job:sendonce_dedup_ratio:rate1d offset 2h > 3
          and avg_over_time(job:sendonce_plain_bytes:rate5m[1h]) > 100e3
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} has almost stopped saving bytes."
          runbook: docs/monitoring.md#sendonceratiocollapsed

      - alert: SendonceCertificateExpiring
        expr: sendonce_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.job }} has under 14 days left."
          runbook: docs/monitoring.md#sendoncecertificateexpiring
