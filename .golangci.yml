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
          files: ["**/authz/*.go", "**/frames/*.go", "**/rawjson/*.go", "!$test"]
          list-mode: lax
          allow: [methodgate/internal/rawjson]
          deny:
            - {pkg: methodgate, desc: the pure packages import only the JSON scanner}
            - {pkg: net, desc: the pure packages do no I/O}
            - {pkg: log, desc: the pure packages do no I/O}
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
