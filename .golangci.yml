version: "2"
run:
  tests: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - intrange
    - makezero
    - misspell
    - nolintlint
    - revive
    - rowserrcheck
    - sloglint
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    errcheck:
      exclude-functions:
        # A no-op after Commit.
        - (*database/sql.Tx).Rollback
        # Printing to the terminal.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    sloglint:
      no-mixed-args: true
      no-global: all
  exclusions:
    rules:
      # Where Close can lose data, its error is returned, not deferred.
      - linters: [errcheck]
        source: '^\s*defer (\S+\.Close\(.*\)|os\.Remove(All)?\(.*\))$'
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
