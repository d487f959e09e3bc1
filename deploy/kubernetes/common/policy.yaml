# Saved changes apply to open connections, with no restart.
deny: [terminal.*, sessions.catalog.startTerminal, update.run]

# Nobody can connect until there is a key. This adds one:
#   methodgate key add dashboard --for dashboard --file deploy/kubernetes/common/policy.yaml
keys:
