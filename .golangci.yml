version: "2"

run:
  build-tags: [filebench]

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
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
    # No room imports one above it. docs/architecture.md has the order.
    depguard:
      rules:
        below-the-front-door:
          files: ["**/internal/daemon/**", "**/fs/*.go", "**/internal/control/**", "**/internal/kernel/**", "**/internal/volume/**", "**/internal/sim/**", "**/blockcache/**", "**/policy/*.go", "**/flashdev/*.go", "**/hdd/*.go", "**/internal/base/**", "!$test"]
          deny:
            - pkg: github.com/hybridfs/hybridfs$
            - pkg: github.com/hybridfs/hybridfs/cmd
        below-the-daemon:
          files: ["**/fs/*.go", "**/internal/control/**", "**/internal/kernel/**", "**/internal/volume/**", "**/internal/sim/**", "**/blockcache/**", "**/policy/*.go", "**/flashdev/*.go", "**/hdd/*.go", "**/internal/base/**", "!$test"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/internal/daemon
        below-fuse:
          files: ["**/internal/control/**", "**/internal/kernel/**", "**/internal/volume/**", "**/internal/sim/**", "**/blockcache/**", "**/policy/*.go", "**/flashdev/*.go", "**/hdd/*.go", "**/internal/base/**", "!$test"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/fs
        below-the-volume:
          files: ["**/internal/control/**", "**/internal/kernel/**", "**/internal/sim/**", "**/blockcache/**", "**/policy/*.go", "**/flashdev/*.go", "**/hdd/*.go", "**/internal/base/**", "!$test"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/internal/volume
        below-the-volumes-own:
          files: ["**/internal/volume/*/*.go", "!$test"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/internal/volume$
        below-the-simulator:
          files: ["**/fs/*.go", "**/internal/control/**", "**/internal/kernel/**", "**/internal/volume/**", "**/blockcache/**", "**/policy/*.go", "**/flashdev/*.go", "**/hdd/*.go", "**/internal/base/**", "!$test"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/internal/sim
        below-the-engine:
          files: ["**/blockcache/internal/**", "**/policy/*.go", "**/flashdev/*.go", "**/hdd/*.go", "**/internal/base/**", "!**/example_test.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache$
        below-replay:
          files: ["**/blockcache/internal/{writeback,reader,placement,flashlog,evidence,ramtier,extent,format,block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/replay
        below-writeback:
          files: ["**/blockcache/internal/{reader,placement,flashlog,evidence,ramtier,extent,format,block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/writeback
        below-reader:
          files: ["**/blockcache/internal/{placement,flashlog,evidence,ramtier,extent,format,block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/reader
        below-placement:
          files: ["**/blockcache/internal/{flashlog,evidence,ramtier,extent,format,block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/placement
        below-flashlog:
          files: ["**/blockcache/internal/{evidence,ramtier,extent,format,block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/flashlog
        below-evidence:
          files: ["**/blockcache/internal/{ramtier,extent,format,block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/evidence
        below-ramtier:
          files: ["**/blockcache/internal/{extent,format,block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/ramtier
        below-extent:
          files: ["**/blockcache/internal/{format,block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/extent
        below-format:
          files: ["**/blockcache/internal/{block,event,pattern,worker,lifecycle,invariants}/*.go"]
          deny:
            - pkg: github.com/hybridfs/hybridfs/blockcache/internal/format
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
