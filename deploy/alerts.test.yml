# promtool test rules deploy/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: pinion_lifecycle_drift_total{agent="support", kind="version"}
        values: _x4 1x30
      - series: pinion_lifecycle_rollbacks_total{agent="support", automatic="true"}
        values: 1x20 2x14
      - series: pinion_lifecycle_blocked_total{agent="support", risk_tier="low"}
        values: 1+1x35
    alert_rule_test:
      - alertname: PinionVersionDrift
        eval_time: 6m
        exp_alerts:
          - exp_labels: {agent: support, kind: version, severity: critical}
            exp_annotations: {summary: support has drifted from its version}
      - {alertname: PinionVersionDrift, eval_time: 25m, exp_alerts: []}
      - alertname: PinionCanaryDegraded
        eval_time: 25m
        exp_alerts:
          - exp_labels: {agent: support, automatic: "true", severity: warning}
            exp_annotations: {summary: Pinion withdrew a version of support}
      - {alertname: PinionCriticalPromotionBlocked, eval_time: 25m, exp_alerts: []}
