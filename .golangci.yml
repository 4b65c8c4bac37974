version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - forbidigo
    - gocritic
    - gosec
    - misspell
    - noctx
    - nolintlint
    - revive
    - unconvert
  settings:
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^apikey\.Key\.Reveal$
          msg: a key's text goes only to a store, the vendor, the key route or a consumer
        - pattern: ^(fmt\.Print(f|ln)?|print(ln)?)$
          msg: output goes to a writer that has been given, so that it can be masked
    depguard:
      rules:
        workflow:
          files: ["**/internal/rotation/*.go", "!$test"]
          deny:
            - {pkg: net/http, desc: the workflow knows no HTTP}
            - {pkg: database/sql, desc: the workflow knows no SQL}
            - {pkg: github.com/keyrelay/keyrelay/providers/, desc: the workflow knows no SDK}
    gosec:
      excludes:
        - G204 # running the programs that users name is the job of issuers and the agent
        - G304 # and so is opening the files that they name
        - G404 # math/rand is used for jitter only
    misspell:
      ignore-rules: [cancelled]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      # All the files that may reveal a key.
      - linters: [forbidigo]
        text: Reveal
        path: >-
          (^|/)(apikey/key|providers/value|providers/github/github|internal/seal/seal|internal/server/(probe/probe|api/key)|internal/cli/key|client/(shops|transport)|internal/agent/(run/run|files/edit))\.go$
      # These have only the keys that they made themselves.
      - linters: [forbidigo]
        text: Reveal
        path: (_test\.go$|(^|/)(internal/demo|providers/providertest)/)
      - linters: [gosec]
        path: (_test\.go$|(^|/)internal/testing/standin/)

formatters:
  enable: [goimports]
  settings:
    goimports:
      local-prefixes: [github.com/keyrelay/keyrelay]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
