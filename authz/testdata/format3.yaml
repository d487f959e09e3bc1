# The optional fields that the third policy file format adds. Later releases must
# read this file as it is, so add new files beside it and leave it alone.
keys:
  - name: alice
    hash: sha256:16367aacb67a4a017c8da8ab95682ccb390863780f7114dda0a0e0c55644c7c4
    scopes: operator.write
    agent: family
    sessions: private
    budget: 2.5M/week
    rate: 1000/d
    note: The tablet in the kitchen
  - name: storefront
    hash: sha256:4c1029697ee358715d3a14a2add817c4b01651440de808371f78165ac90dc581
    scopes: [operator.write]
    agent: shop
    sessions: per-user
    budget: 20M/month
    user_budget: 50k/day
