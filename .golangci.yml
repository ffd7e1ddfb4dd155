version: "2"
run:
  tests: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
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
    # Imports point down the floors of docs/architecture.md, and never up.
    depguard:
      rules:
        ground:
          files: ["${base-path}/internal/**"]
          deny:
            - { pkg: github.com/certloop/certloop/cmd, desc: internal/ imports nothing above it }
            - { pkg: github.com/certloop/certloop/acme, desc: internal/ imports nothing above it }
            - { pkg: github.com/certloop/certloop/dnschallenge, desc: internal/ imports nothing above it }
            - { pkg: github.com/certloop/certloop/staple, desc: internal/ imports nothing above it }
            - { pkg: github.com/certloop/certloop/restapi, desc: internal/ imports nothing above it }
            - { pkg: github.com/certloop/certloop/kvpsend, desc: internal/ imports nothing above it }
            - { pkg: github.com/certloop/certloop/state, desc: internal/ imports nothing above it }
        storage:
          files: ["${base-path}/state/**"]
          deny:
            - { pkg: github.com/certloop/certloop/cmd, desc: storage imports only internal/ }
            - { pkg: github.com/certloop/certloop/acme, desc: storage imports only internal/ }
            - { pkg: github.com/certloop/certloop/dnschallenge, desc: storage imports only internal/ }
            - { pkg: github.com/certloop/certloop/staple, desc: storage imports only internal/ }
            - { pkg: github.com/certloop/certloop/restapi, desc: storage imports only internal/ }
            - { pkg: github.com/certloop/certloop/kvpsend, desc: storage imports only internal/ }
        subjects:
          files:
            - "${base-path}/acme/**"
            - "${base-path}/dnschallenge/**"
            - "${base-path}/staple/**"
            - "${base-path}/restapi/**"
            - "${base-path}/kvpsend/**"
            - "!${base-path}/acme/agent/**"
          deny:
            - { pkg: github.com/certloop/certloop/cmd, desc: a subject imports neither the agent nor the wiring }
            - { pkg: github.com/certloop/certloop/acme/agent, desc: a subject imports neither the agent nor the wiring }
        agent:
          files: ["${base-path}/acme/agent/**"]
          deny:
            - { pkg: github.com/certloop/certloop/cmd, desc: the agent knows nothing of flags or TOML }
        flags:
          files: ["$all", "!${base-path}/cmd/**"]
          deny:
            - { pkg: github.com/spf13, desc: only the programs and their wiring know of flags }
            - { pkg: github.com/pelletier/go-toml, desc: only the wiring knows of TOML }
        shipped:
          files:
            - "${base-path}/cmd/certloop/**"
            - "${base-path}/cmd/certloop-server/**"
            - "${base-path}/cmd/internal/**"
            - "!${base-path}/cmd/internal/tools/**"
            - "!$test"
          deny:
            - { pkg: github.com/certloop/certloop/cmd/internal/tools, desc: only the demo ships with test tools }
        lego:
          files: ["$all", "!${base-path}/acme/internal/ca/**", "!${base-path}/cmd/internal/tools/**"]
          deny:
            - { pkg: github.com/go-acme/lego/v4/acme/api, desc: only acme/internal/ca speaks ACME }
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
