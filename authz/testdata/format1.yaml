# Every field of the first policy file format. Later releases must read this
# file as it is, so add new files beside it and leave it alone.
methods:
  acme.report: operator.read
  acme.jobs.*: operator.write
deny: [terminal.*, update.run]
keys:
  - name: status-bot
    hash: sha256:2bb80d537b1da3e38bd30361aa855686bde0eacd7162fef6a25fe97bf527a25b
    scopes: [operator.read]
    role: operator
    allow: [health, status, cron.*]
    deny: [cron.runs]
    events: [cron]
    rate: 20/s
    expires: 2027-06-30
