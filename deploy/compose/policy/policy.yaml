# Saved changes apply to open connections, with no restart.
deny: [terminal.*, sessions.catalog.startTerminal, update.run]

# Nobody can connect until there is a key. This adds one:
#   docker compose run --rm --user "$(id -u):$(id -g)" key add dashboard --for dashboard
keys:
