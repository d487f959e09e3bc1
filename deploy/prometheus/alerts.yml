# docs/on-call.md has the first steps for each.
groups:
  - name: methodgate
    rules:
      - alert: MethodgateDown
        expr: up{job="methodgate"} == 0 or absent(up{job="methodgate"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The sidecar {{ $labels.instance }} cannot be scraped, or is gone."
          action: "See whether its process or pod runs, and read the end of its log."

      - alert: MethodgateGatewayUnreachable
        expr: methodgate_upstream_up == 0 or ignoring (name) methodgate_condition{name="gateway_unreachable"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach its gateway."
          action: "Its /readyz says why. Start the gateway, or correct METHODGATE_UPSTREAM."

      - alert: MethodgateTokenRefused
        expr: methodgate_condition{name="token_refused"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The gateway refuses the token of {{ $labels.instance }}, so no key works."
          action: "Give the sidecar the gateway's present token."

      - alert: MethodgateFeedDown
        expr: methodgate_condition{name="feed_down"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} gets no events from its gateway, so people cannot connect."
          action: "Run methodgate doctor; a key's device may await approval."

      - alert: MethodgateStoreUnusable
        expr: methodgate_condition{name="store_unusable"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot save its totals, so keys with a budget cannot start runs."
          action: "Its log names the cause. Free some space, or make METHODGATE_STATE_DIR writable."

      - alert: MethodgateProviderDown
        expr: methodgate_condition{name="provider_down"} == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot ask the OpenID provider, so nobody can sign in."
          action: "Run methodgate doctor, and see whether the provider is up."

      - alert: MethodgateAgentUnsafe
        expr: max by (job, agent, setting, fix) (methodgate_unsafe_agent) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The keys of agent {{ $labels.agent }} cannot start runs, because of {{ $labels.setting }}."
          action: "To fix it, {{ $labels.fix }}."

      - alert: MethodgateReloadFailed
        expr: methodgate_reload_failing == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.file }} file of {{ $labels.instance }} is unusable, so its last edit does not apply."
          action: "Run methodgate check, and correct the file before any restart."

      - alert: MethodgatePanic
        expr: increase(methodgate_panics_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has met a fault of its own, which ended a connection or a request."
          action: "Its log has the stack. Report that as a bug."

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
          summary: "{{ $labels.instance }} refuses far more requests than usual."
          action: "The audit log says whose they are, and by which rule."

      - alert: MethodgateFailedKeyAttempts
        expr: increase(methodgate_wrong_credentials_total[10m]) > 10
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is being sent wrong, expired or revoked credentials."
          action: "The audit log has the addresses. Update that client, or block its address."

      - alert: MethodgateAuditLinesDropped
        expr: increase(methodgate_audit_dropped_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has lost audit lines."
          action: "See why its standard output is not read, or is read too slowly."

      - alert: MethodgateNearConnectionLimit
        expr: methodgate_open_connections / methodgate_max_connections > 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its connections."
          action: "See who has them in methodgate_key_connections. Raise METHODGATE_MAX_CONNECTIONS and the limit on open files."

      - alert: MethodgateKeyExpiresSoon
        expr: min by (job, key) (methodgate_key_expiry_timestamp_seconds) - time() > 0 < 7 * 24 * 3600
        labels:
          severity: warning
        annotations:
          summary: "The key {{ $labels.key }} expires within a week."
          action: "Extend it with methodgate key edit --expires, or let it end."

      - alert: MethodgateBudgetNearlySpent
        expr: max by (job, key) (methodgate_budget_used_ratio) >= 0.8
        labels:
          severity: warning
        annotations:
          summary: "The key {{ $labels.key }} has spent 80% of a budget, or more."
          action: "See methodgate usage. Give more with methodgate topup, or let it run out."

      - alert: MethodgateUsersPastBudget
        expr: max by (job, key, percent) (methodgate_users_past_budget) > 0
        labels:
          severity: warning
        annotations:
          summary: "Of the users of the key {{ $labels.key }}, {{ $value }} have spent {{ $labels.percent }}% of a budget."
          action: "methodgate usage names them. Give more with methodgate topup --user, or let them run out."

      - alert: MethodgateNotCounting
        expr: methodgate_usage_counting == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot count tokens, so keys with a budget cannot start runs."
          action: "Its /readyz and its log say why."
