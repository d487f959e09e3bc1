version: "2"

run:
  build-tags: [e2e]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - gocritic
    - intrange
    - lll
    - misspell
    - modernize
    - nilerr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    # Imports point down: docs/architecture.md has the layers. Go itself keeps each internal folder to its own.
    depguard:
      rules:
        leaves:
          files: ["${base-path}/internal/**/*.go", "!**/upstream/*.go", "!**/usertoken/*.go", "!**/totals/*.go", "!**/testrig/**", "!**/health/*.go", "!**/openid/*.go", "!$test"]
          list-mode: lax
          allow:
            - methodgate/authz
            - methodgate/internal/confine/people
            - methodgate/internal/rawjson
            - methodgate/internal/refusal
            - methodgate/internal/confine/targets
            - methodgate/internal/tsv
          deny:
            - {pkg: methodgate, desc: a leaf imports only authz and other leaves}
            - {pkg: net, desc: a leaf does no I/O}
            - {pkg: log, desc: a leaf does no I/O}
        pure:
          files: ["**/authz/*.go", "**/frames/*.go", "!$test"]
          list-mode: lax
          allow:
            - methodgate/internal/plaintext
            - methodgate/internal/rawjson
            - methodgate/internal/spelling
            - methodgate/internal/confine/targets
            - methodgate/internal/tsv
          deny:
            - {pkg: methodgate, desc: authz and frames import only the tables and the parsers}
            - {pkg: net, desc: authz and frames do no I/O}
            - {pkg: log, desc: authz and frames do no I/O}
        upstream:
          files: ["**/upstream/*.go", "**/usertoken/*.go", "**/totals/*.go", "!$test"]
          deny:
            - {pkg: methodgate/proxy, desc: what proxy and the binary share knows nothing of clients}
            - {pkg: log, desc: it returns results and its callers report them}
        steps:
          files: ["**/proxy/internal/**/*.go", "!$test"]
          deny:
            - {pkg: methodgate/proxy$, desc: proxy wires the packages below it}
            - {pkg: methodgate/proxy/internal/socket, desc: only proxy imports socket}
            - {pkg: methodgate/proxy/internal/web, desc: only proxy imports web}
        wires:
          files: ["**/proxy/internal/socket/*.go", "**/proxy/internal/web/*.go", "!$test"]
          deny:
            - {pkg: methodgate/internal/usage, desc: only admit asks the ledger}
        product:
          files: ["!**/test/**", "!**/cmd/demo/**", "!$test"]
          deny:
            - {pkg: methodgate/internal/testrig, desc: the rigs are for tests and the demo}
    lll:
      line-length: 140
      tab-width: 4
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules: # a fixture and a struct tag are each one string
      - {linters: [lll], path: _test\.go}
      - {linters: [lll], source: '`env:"'}

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [methodgate]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
