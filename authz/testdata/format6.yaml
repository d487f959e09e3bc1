# Policy format 6. Every later release must read this file as it is.
profile: auto
keys:
  - name: zoe
    hash: sha256:2222222222222222222222222222222222222222222222222222222222222222
    scopes: [operator.write]
    agent: home
    sessions: private
    budget: [$1/day, $10/month, 5k/day]
    jobs: 10
    top_ups: [{amount: $2, at: "2027-01-15T09:30:00Z"}, {amount: $0.50, at: 2027-01-14T23:30:00Z}]
  - name: staff
    hash: sha256:3333333333333333333333333333333333333333333333333333333333333333
    scopes: [operator.write]
    agent: team
    sessions: per-user
    budget: 1M/day
    user_budget: 2k/day
    top_ups:
      - {user: Ben@example.com, amount: 50k, at: "2027-01-15T09:30:00Z"}
