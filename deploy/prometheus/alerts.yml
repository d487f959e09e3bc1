groups:
  - name: methodgate
    rules:
      - alert: MethodgateDown
        expr: up{job="methodgate"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped; if it is down, no client can reach the gateway."

      - alert: MethodgateGatewayUnreachable
        expr: methodgate_upstream_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach its gateway; its /readyz says why."

      - alert: MethodgateRefusalSpike
        expr: |
          sum by (job, instance) (rate(methodgate_requests_total{decision="deny"}[5m])) > 1
          unless
          sum by (job, instance) (rate(methodgate_requests_total{decision="deny"}[5m]))
            < 3 * sum by (job, instance) (rate(methodgate_requests_total{decision="deny"}[1h] offset 15m))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refuses far more requests than usual; the audit log says whose."

      - alert: MethodgateFailedKeyAttempts
        expr: sum by (job, instance) (increase(methodgate_handshakes_total{result=~"bad_key|rate_limited"}[10m])) > 10
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is being sent wrong, expired or revoked keys; the audit log has the addresses."

      - alert: MethodgateReloadFailed
        expr: methodgate_reload_failing == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.file }} file of {{ $labels.instance }} is unusable, so its last edit does not apply and a restart would fail."

      - alert: MethodgateAuditLinesDropped
        expr: increase(methodgate_audit_dropped_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} lost audit lines because its standard output is not read fast enough."

      - alert: MethodgateNearConnectionLimit
        expr: methodgate_open_connections / methodgate_max_connections > 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of METHODGATE_MAX_CONNECTIONS."

      - alert: MethodgateKeyExpiresSoon
        expr: min by (job, key) (methodgate_key_expiry_timestamp_seconds) - time() > 0 < 7 * 24 * 3600
        labels:
          severity: warning
        annotations:
          summary: "The key {{ $labels.key }} expires within a week."

      - alert: MethodgateBudgetNearlySpent
        expr: max by (job, key) (methodgate_budget_used_ratio) >= 0.8
        labels:
          severity: warning
        annotations:
          summary: "The key {{ $labels.key }} has spent 80% of its token budget, or more."

      - alert: MethodgateNotCounting
        expr: methodgate_usage_counting == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot count tokens, so keys with a budget cannot start runs."

      - alert: MethodgateAgentUnsafe
        expr: max by (job, agent, setting, fix) (methodgate_unsafe_agent) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The keys of agent {{ $labels.agent }} cannot start runs, because of {{ $labels.setting }}: {{ $labels.fix }}."
