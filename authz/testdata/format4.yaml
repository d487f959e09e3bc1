# Policy format 4. Every later release must read this file as it is.
allow: [health, status, chat.*, node.invoke, send]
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
    sign_in: [group:staff, "*@example.com"]
    user_budget: $2/day
    user_rate: 10/min
    models: [acme/small]
    users:
      - {match: eve@example.com, blocked: true}
      - {match: "*@lab.example.com", budget: $20/day, rate: 60/min, models: [acme/small, acme/large]}
  - name: doorbell
    hash: sha256:3333333333333333333333333333333333333333333333333333333333333333
    scopes: [operator.write]
    allow: [node.invoke, send]
    params:
      node.invoke: {command: [camera.snap]}
      send: {channel: [signal], to: ["+15550100"], mediaUrl: []}
tests:
  - {key: doorbell, allow: [node.invoke], deny: [chat.send, config.get]}
  - {key: doorbell, deny: [node.invoke], params: {command: system.run}}
  - {role: operator, scopes: [operator.read], allow: [health]}
