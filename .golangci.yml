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
        pure:
          files:
            - "**/authz/*.go"
            - "**/frames/*.go"
            - "**/internal/{plaintext,rawjson,refusal,spelling,tsv}/*.go"
            - "**/internal/confine/**"
            - "**/internal/upstream/{protocol,release,safety}/*.go"
            - "**/internal/usage/quota/*.go"
            - "!$test"
          list-mode: lax
          allow:
            - methodgate/authz
            - methodgate/frames
            - methodgate/internal/confine/job
            - methodgate/internal/confine/people
            - methodgate/internal/confine/targets
            - methodgate/internal/plaintext
            - methodgate/internal/rawjson
            - methodgate/internal/refusal
            - methodgate/internal/spelling
            - methodgate/internal/tsv
            - methodgate/internal/usage/quota
            - net/url
          deny:
            - {pkg: methodgate, desc: a pure package imports only other pure ones}
            - {pkg: net, desc: a pure package does no I/O}
            - {pkg: log, desc: a pure package does no I/O}
        steps:
          files: ["${base-path}/internal/**/*.go", "!$test"]
          deny:
            - {pkg: methodgate/proxy, desc: the steps know nothing of the wires}
        gate:
          files: ["**/internal/admit/*.go", "!$test"]
          deny:
            - {pkg: methodgate/frames, desc: the gate knows nothing of frames}
            - {pkg: net/http, desc: the gate reads no HTTP}
        below-proxy:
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
