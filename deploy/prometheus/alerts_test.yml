# Each alert stays quiet at first, and then fires for one instance or key alone.
rule_files:
  - alerts.yml

tests:
  - name: MethodgateDown
    interval: 1m
    input_series:
      - series: 'up{job="methodgate",instance="a"}'
        values: 1 0 1 0x5
      - series: 'up{job="other",instance="b"}'
        values: 0x8
    alert_rule_test:
      - {alertname: MethodgateDown, eval_time: 2m, exp_alerts: []}
      - alertname: MethodgateDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: methodgate, instance: a}
            exp_annotations:
              summary: a cannot be scraped; if it is down, no client can reach the gateway.

  - name: MethodgateGatewayUnreachable
    interval: 1m
    input_series:
      - series: 'methodgate_upstream_up{job="methodgate",instance="a"}'
        values: 1 0 1 0x5
    alert_rule_test:
      - {alertname: MethodgateGatewayUnreachable, eval_time: 2m, exp_alerts: []}
      - alertname: MethodgateGatewayUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: methodgate, instance: a}
            exp_annotations:
              summary: a cannot reach its gateway; its /readyz says why.

  - name: MethodgateRefusalSpike
    interval: 1m
    input_series:
      - series: 'methodgate_requests_total{job="methodgate",instance="a",decision="deny"}'
        values: 0x90 0+600x20
      - series: 'methodgate_requests_total{job="methodgate",instance="b",decision="deny"}'
        values: 0+600x110
      - series: 'methodgate_requests_total{job="methodgate",instance="b",decision="allow"}'
        values: 0x90 0+6000x20
    alert_rule_test:
      - {alertname: MethodgateRefusalSpike, eval_time: 90m, exp_alerts: []}
      - alertname: MethodgateRefusalSpike
        eval_time: 100m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, instance: a}
            exp_annotations:
              summary: a refuses far more requests than usual; the audit log says whose.

  - name: MethodgateFailedKeyAttempts
    interval: 1m
    input_series:
      - series: 'methodgate_handshakes_total{job="methodgate",instance="a",result="bad_key"}'
        values: 0 1 2x10 2+5x5
      - series: 'methodgate_handshakes_total{job="methodgate",instance="b",result="ok"}'
        values: 0+50x20
    alert_rule_test:
      - {alertname: MethodgateFailedKeyAttempts, eval_time: 10m, exp_alerts: []}
      - alertname: MethodgateFailedKeyAttempts
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, instance: a}
            exp_annotations:
              summary: a is being sent wrong, expired or revoked keys; the audit log has the addresses.

  - name: MethodgateReloadFailed
    interval: 1m
    input_series:
      - series: 'methodgate_reload_failing{job="methodgate",instance="a",file="policy"}'
        values: 0 0 1x3 0x3
    alert_rule_test:
      - {alertname: MethodgateReloadFailed, eval_time: 1m, exp_alerts: []}
      - {alertname: MethodgateReloadFailed, eval_time: 8m, exp_alerts: []}
      - alertname: MethodgateReloadFailed
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, instance: a, file: policy}
            exp_annotations:
              summary: The policy file of a is unusable, so its last edit does not apply and a restart would fail.

  - name: MethodgateAuditLinesDropped
    interval: 1m
    input_series:
      - series: 'methodgate_audit_dropped_total{job="methodgate",instance="a"}'
        values: 0x5 7x20
    alert_rule_test:
      - {alertname: MethodgateAuditLinesDropped, eval_time: 5m, exp_alerts: []}
      - {alertname: MethodgateAuditLinesDropped, eval_time: 20m, exp_alerts: []}
      - alertname: MethodgateAuditLinesDropped
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, instance: a}
            exp_annotations:
              summary: a lost audit lines because its standard output is not read fast enough.

  - name: MethodgateNearConnectionLimit
    interval: 1m
    input_series:
      - series: 'methodgate_open_connections{job="methodgate",instance="a"}'
        values: 70x10 90x10
      - series: 'methodgate_max_connections{job="methodgate",instance="a"}'
        values: 100x21
    alert_rule_test:
      - {alertname: MethodgateNearConnectionLimit, eval_time: 10m, exp_alerts: []}
      - alertname: MethodgateNearConnectionLimit
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, instance: a}
            exp_annotations:
              summary: a uses over 80% of METHODGATE_MAX_CONNECTIONS.

  - name: MethodgateKeyExpiresSoon
    interval: 1m
    input_series:
      - series: 'methodgate_key_expiry_timestamp_seconds{job="methodgate",instance="a",key="bot"}'
        values: 605400x20
      - series: 'methodgate_key_expiry_timestamp_seconds{job="methodgate",instance="a",key="expired"}'
        values: 30x20
    alert_rule_test:
      - {alertname: MethodgateKeyExpiresSoon, eval_time: 5m, exp_alerts: []}
      - alertname: MethodgateKeyExpiresSoon
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, key: bot}
            exp_annotations:
              summary: The key bot expires within a week.

  - name: MethodgateBudgetNearlySpent
    interval: 1m
    input_series:
      - series: 'methodgate_budget_used_ratio{job="methodgate",instance="a",key="shop"}'
        values: 0.79x9 0.8x9
    alert_rule_test:
      - {alertname: MethodgateBudgetNearlySpent, eval_time: 5m, exp_alerts: []}
      - alertname: MethodgateBudgetNearlySpent
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, key: shop}
            exp_annotations:
              summary: The key shop has spent 80% of its token budget, or more.

  - name: MethodgateNotCounting
    interval: 1m
    input_series:
      - series: 'methodgate_usage_counting{job="methodgate",instance="a"}'
        values: 1 0 0 1 0x15
    alert_rule_test:
      - {alertname: MethodgateNotCounting, eval_time: 3m, exp_alerts: []}
      - alertname: MethodgateNotCounting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, instance: a}
            exp_annotations:
              summary: a cannot count tokens, so keys with a budget cannot start runs.

  - name: MethodgateAgentUnsafe
    interval: 1m
    input_series:
      - series: 'methodgate_unsafe_agent{job="methodgate",instance="a",agent="shop",setting="session.scope",fix="remove session.scope"}'
        values: _x5 1x10
    alert_rule_test:
      - {alertname: MethodgateAgentUnsafe, eval_time: 3m, exp_alerts: []}
      - alertname: MethodgateAgentUnsafe
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: methodgate, agent: shop, setting: session.scope, fix: remove session.scope}
            exp_annotations:
              summary: "The keys of agent shop cannot start runs, because of session.scope: remove session.scope."
