# Policy format 4. Every later release must read this file as it is.
keys:
  - name: kid
    hash: sha256:1111111111111111111111111111111111111111111111111111111111111111
    scopes: [operator.write]
    agent: family
    sessions: private
    budget: [$1/day, 2M/month]
    models: [acme/small]
  - name: staff
    hash: sha256:2222222222222222222222222222222222222222222222222222222222222222
    scopes: [operator.write]
    agent: helper
    sessions: per-user
    budget: $500/month
    user_budget: $2/day
    user_rate: 10/min
    models: [acme/small]
    users:
      - {match: eve@example.com, blocked: true}
      - {match: "*@lab.example.com", budget: $20/day, rate: 60/min, models: [acme/small, acme/large]}
