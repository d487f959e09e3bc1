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
              summary: "The sidecar a cannot be scraped, or is gone."
              action: "See whether its process or pod runs, and read the end of its log."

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
              summary: "a cannot reach its gateway."
              action: "Its /readyz says why. Start the gateway, or correct METHODGATE_UPSTREAM."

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
              summary: "a refuses far more requests than usual."
              action: "The audit log says whose they are, and by which rule."

  - name: MethodgateFailedKeyAttempts
    interval: 1m
    input_series:
      - series: 'methodgate_wrong_credentials_total{job="methodgate",instance="a"}'
        values: 0 1 2x10 2+5x5
    alert_rule_test:
      - {alertname: MethodgateFailedKeyAttempts, eval_time: 10m, exp_alerts: []}
      - alertname: MethodgateFailedKeyAttempts
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, instance: a}
            exp_annotations:
              summary: "a is being sent wrong, expired or revoked credentials."
              action: "The audit log has the addresses. Update that client, or block its address."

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
              summary: "The policy file of a is unusable, so its last edit does not apply."
              action: "Run methodgate check, and correct the file before any restart."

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
              summary: "a has lost audit lines."
              action: "See why its standard output is not read, or is read too slowly."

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
              summary: "a uses over 80% of its connections."
              action: "See who has them in methodgate_key_connections. Raise METHODGATE_MAX_CONNECTIONS and the limit on open files."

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
              summary: "The key bot expires within a week."
              action: "Extend it with methodgate key edit --expires, or let it end."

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
              summary: "The key shop has spent 80% of a budget, or more."
              action: "See methodgate usage. Give more with methodgate topup, or let it run out."

  - name: MethodgateUsersPastBudget
    interval: 1m
    input_series:
      - series: 'methodgate_users_past_budget{job="methodgate",instance="a",key="shop",percent="80"}'
        values: 0x9 3x9
      - series: 'methodgate_users_past_budget{job="methodgate",instance="b",key="shop",percent="80"}'
        values: 0x9 2x9
      - series: 'methodgate_users_past_budget{job="methodgate",instance="a",key="shop",percent="100"}'
        values: 0x19
    alert_rule_test:
      - {alertname: MethodgateUsersPastBudget, eval_time: 5m, exp_alerts: []}
      - alertname: MethodgateUsersPastBudget
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, key: shop, percent: "80"}
            exp_annotations:
              summary: "Of the users of the key shop, 3 have spent 80% of a budget."
              action: "methodgate usage names them. Give more with methodgate topup --user, or let them run out."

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
              summary: "a cannot count tokens, so keys with a budget cannot start runs."
              action: "Its /readyz and its log say why."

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
              summary: "The keys of agent shop cannot start runs, because of session.scope."
              action: "To fix it, remove session.scope."

  - name: MethodgateTokenRefused
    interval: 1m
    input_series:
      - series: 'methodgate_condition{job="methodgate",instance="a",name="token_refused"}'
        values: 0 1 0 1x9
    alert_rule_test:
      - {alertname: MethodgateTokenRefused, eval_time: 2m, exp_alerts: []}
      - alertname: MethodgateTokenRefused
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: methodgate, instance: a, name: token_refused}
            exp_annotations:
              summary: "The gateway refuses the token of a, so no key works."
              action: "Give the sidecar the gateway's present token."

  - name: MethodgateFeedDown
    interval: 1m
    input_series:
      - series: 'methodgate_condition{job="methodgate",instance="a",name="feed_down"}'
        values: 0 1 0 1x9
    alert_rule_test:
      - {alertname: MethodgateFeedDown, eval_time: 2m, exp_alerts: []}
      - alertname: MethodgateFeedDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: methodgate, instance: a, name: feed_down}
            exp_annotations:
              summary: "a gets no events from its gateway, so people cannot connect."
              action: "Run methodgate doctor; a key's device may await approval."

  - name: MethodgateStoreUnusable
    interval: 1m
    input_series:
      - series: 'methodgate_condition{job="methodgate",instance="a",name="store_unusable"}'
        values: 0 1 0 1x9
    alert_rule_test:
      - {alertname: MethodgateStoreUnusable, eval_time: 2m, exp_alerts: []}
      - alertname: MethodgateStoreUnusable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: methodgate, instance: a, name: store_unusable}
            exp_annotations:
              summary: "a cannot save its totals, so keys with a budget cannot start runs."
              action: "Its log names the cause. Free some space, or make METHODGATE_STATE_DIR writable."

  - name: MethodgateProviderDown
    interval: 1m
    input_series:
      - series: 'methodgate_condition{job="methodgate",instance="a",name="provider_down"}'
        values: 0 1 0 1x9
    alert_rule_test:
      - {alertname: MethodgateProviderDown, eval_time: 2m, exp_alerts: []}
      - alertname: MethodgateProviderDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: methodgate, instance: a, name: provider_down}
            exp_annotations:
              summary: "a cannot ask the OpenID provider, so nobody can sign in."
              action: "Run methodgate doctor, and see whether the provider is up."

  - name: MethodgatePanic
    interval: 1m
    input_series:
      - series: 'methodgate_panics_total{job="methodgate",instance="a"}'
        values: 0 0 0 1x5
    alert_rule_test:
      - {alertname: MethodgatePanic, eval_time: 2m, exp_alerts: []}
      - alertname: MethodgatePanic
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: methodgate, instance: a}
            exp_annotations:
              summary: "a has met a fault of its own, which ended a connection or a request."
              action: "Its log has the stack. Report that as a bug."

  - name: MethodgateDown, when the pod is gone
    interval: 1m
    input_series:
      - series: 'up{job="methodgate",instance="a"}'
        values: 1 1 1 stale
    alert_rule_test:
      - {alertname: MethodgateDown, eval_time: 2m, exp_alerts: []}
      - alertname: MethodgateDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: methodgate}
            exp_annotations:
              summary: "The sidecar  cannot be scraped, or is gone."
              action: "See whether its process or pod runs, and read the end of its log."
