version: "2"

run:
  build-tags: [filebench]

linters:
  default: standard
  enable:
    - copyloopvar
    - durationcheck
    - errorlint
    - intrange
    - misspell
    - nolintlint
    - reassign
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    misspell:
      mode: restricted
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      # The fields of stat and its kin differ in width between architectures.
      - linters: [unconvert]
        source: '\.(Nlink|Blksize|Bsize|Frsize|Dev|Rdev|Sec|Nsec)\)'

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
