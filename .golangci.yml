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
    depguard:
      rules:
        leaves:
          files: ["**/authz/*.go", "**/frames/*.go", "**/binding/*.go", "**/rawjson/*.go", "!$test"]
          list-mode: lax
          allow: [methodgate/internal/confine, methodgate/internal/plaintext, methodgate/internal/rawjson, methodgate/internal/spelling, methodgate/internal/tsv]
          deny:
            - {pkg: methodgate, desc: the pure packages import only each other}
            - {pkg: net, desc: the pure packages do no I/O}
            - {pkg: log, desc: the pure packages do no I/O}
        proxy:
          files: ["**/proxy/*.go", "!$test"]
          deny:
            - {pkg: methodgate/cmd/methodgate/internal/audit, desc: proxy reports through Observer}
            - {pkg: methodgate/cmd/methodgate/internal/metrics, desc: proxy reports through Observer}
        inner:
          files: ["**/proxy/internal/**/*.go", "**/upstream/*.go", "!$test"]
          deny:
            - {pkg: log, desc: the inner packages return results and proxy reports them}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [methodgate]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
