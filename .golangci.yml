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
          files: ["**/authz/*.go", "**/frames/*.go", "!$test"]
          deny:
            - {pkg: methodgate, desc: authz and frames import nothing of ours}
            - {pkg: net, desc: authz and frames do no I/O}
            - {pkg: log, desc: authz and frames do no I/O}
        proxy:
          files: ["**/proxy/*.go", "!$test"]
          deny:
            - {pkg: methodgate/internal, desc: proxy reports through Observer}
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
