# Saved changes apply to open connections, with no restart.
deny: [terminal.*, sessions.catalog.startTerminal, update.run]

# Nobody can connect until there is a key. Paste what this prints:
#   methodgate key new dashboard --scopes operator.read
keys:
