# Prometheus alerts for casegate's workers. Add this file to `rule_files`, and scrape each worker's
# --http-port under the job name `casegate`. Fit the numbers to your own traffic.
groups:
  - name: casegate
    rules:
      - alert: CasegateIsNotDeciding
        expr: >-
          absent(casegate_lag{job="casegate"})
          or min_over_time(casegate_lag[2m]) > 5000
          or min_over_time(casegate_source_lag[2m]) > 5000
          or casegate_open_transaction_seconds > 60
          or casegate_waiting_for_registry > 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: No worker serves the desks, or one is far behind. Its log gives the cause.

      - alert: CasegateRefusesEvents
        expr: >-
          sum(rate(casegate_dead_letters_total[10m]))
          > 0.01 * sum(rate(casegate_events_total[10m]))
        for: 5m
        labels: { severity: page }
        annotations:
          summary: Over 1% of events get no decision. Read the dead letters, and mend their sender.

      - alert: CasegateScoresBadly
        expr: casegate_feature_missing > 0 or casegate_profile_cold > 0
        for: 30m
        labels: { severity: ticket }
        annotations:
          summary: Live transactions lack a feature, or a profile needs warming.

      - alert: CasegateCasesExpire
        expr: >-
          sum by (desk) (increase(casegate_completions_total{outcome="expired"}[1h]))
          > 0.2 * sum by (desk) (increase(casegate_completions_total[1h])) + 2
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: Over a fifth of cases end with no review. Check the head count and the case tool.
