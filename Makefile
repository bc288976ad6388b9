GO            ?= go
GOLANGCI_LINT ?= golangci-lint
APIDIFF       ?= apidiff

STATES   ?= 100000
CUTS     ?= 50
SOAK     ?= 30m
FUZZTIME ?= 5m
ifndef SEED
SEED     := $(shell od -An -N3 -tu4 /dev/urandom | tr -d ' ')
endif

# With CI=true, a test that is skipped fails the run unless the list gives its reason.
SKIPCHECK = $(if $(filter true,$(CI)),$(GO) run ./internal/testing/skipcheck .ci/allowed-skips.txt)

RACE_PACKAGES = . ./blockcache/... ./flashdev ./hdd ./fs ./internal/volume/... ./internal/control/... ./internal/daemon/...
# These use one goroutine, and under the race detector take longer than all the others together.
RACE_SKIP = ^Test(ReclaimKeepsUp|ReclaimFallsBack|ColdDataDoesNotSpare|SAC|AColdStream|AFlipInAnyPage|OurOwnUnfinishedWork|NoUnreadablePage|CleanLeavesStay|EntriesAreSmall|AFlushCanBeCutShort)

INTEGRATION = $(GO) test -count=1 -v ./integration

.PHONY: build test race demo lint api cases crash powercut vmtest soak fuzz filebench package clean help fuse

build: ## build ./hybridfs
	CGO_ENABLED=0 $(GO) build -trimpath -o hybridfs ./cmd/hybridfs

test: ## run every test, real mounts included
	$(SKIPCHECK) $(GO) test -tags invariants -count=1 -timeout 20m ./...
	@$(MAKE) -s fuse 2>/dev/null || echo "The tests that mount were skipped."

race: ## run the concurrent tests under the race detector
	$(SKIPCHECK) $(GO) test -race -count=1 -skip '$(RACE_SKIP)' $(RACE_PACKAGES)
	HYBRIDFS_CRASH_STATES=20 $(SKIPCHECK) $(GO) test -race -count=1 -run ConcurrentWriters ./internal/testing/crashtest

demo: fuse build ## compare cold and cached reads over a simulated hard disk
	./hybridfs bench --simulate-hdd --load webserver,randread,varmail --duration 2s --cache-size 32MiB --file-stats

lint: ## run go vet and golangci-lint
	$(GO) vet ./...
	$(GO) vet -tags invariants ./...
	$(GOLANGCI_LINT) run --allow-serial-runners

api: ## compare the exported API with the released one
	GO=$(GO) APIDIFF=$(APIDIFF) .ci/apicheck

cases: fuse ## run the integration tests at full size: gigabytes, a million files
	HYBRIDFS_FULL=1 $(INTEGRATION) -timeout 3h

crash: ## simulate STATES crashes under each write policy from a fresh SEED, and sweep I/O errors
	@echo "The first seed is $(SEED). To repeat this run: make crash SEED=$(SEED) STATES=$(STATES)"
	HYBRIDFS_CRASH_SEED=$(SEED) HYBRIDFS_CRASH_STATES=$(STATES) HYBRIDFS_SWEEP_RUNS=20000 \
		$(GO) test -count=1 -v -timeout 0 ./internal/testing/crashtest

powercut: fuse ## cut the power CUTS times under each write policy (needs root)
	HYBRIDFS_STRICT=1 HYBRIDFS_CUTS=$(CUTS) $(INTEGRATION) -timeout 0 -run '^TestPowerCut'

vmtest: ## test the .deb on NFS, SMB, exFAT, XFS and btrfs in an emulated machine (needs root)
	GO=$(GO) integration/vmtest/run.sh

soak: fuse ## stress a small cache for SOAK, killing the daemon at random
	HYBRIDFS_STRICT=1 HYBRIDFS_SOAK=$(SOAK) $(INTEGRATION) -timeout 0 -run '^TestSoak'

fuzz: ## run each fuzzer for FUZZTIME
	@set -e; for package in $$($(GO) list ./...); do \
		tests=$$($(GO) test -list '^Fuzz' $$package); \
		for fuzzer in $$(echo "$$tests" | grep '^Fuzz'); do \
			echo "$$package $$fuzzer"; \
			$(GO) test -run '^$$' -fuzz "^$$fuzzer\$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done

filebench: fuse ## run filebench's webserver and varmail loads on a mount
	@command -v filebench >/dev/null || { \
		echo "filebench is not on PATH: install your distribution's package, or build https://github.com/filebench/filebench"; exit 1; }
	$(INTEGRATION) -tags filebench -run '^TestFilebench'

package: ## build static binaries and .deb packages in dist/
	packaging/build.sh

clean: ## remove what was built
	rm -rf hybridfs dist integration/vmtest/.work

help: ## list these targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "  %-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

fuse:
	@[ -c /dev/fuse ] || { \
		echo "/dev/fuse is missing: run 'modprobe fuse', or start the container with --device /dev/fuse --cap-add SYS_ADMIN"; exit 1; }
	@[ -w /dev/fuse ] || { \
		echo "/dev/fuse is not open to you: install the fuse3 package, whose udev rule gives it mode 0666"; exit 1; }
	@[ "$$(id -u)" = 0 ] || command -v fusermount3 >/dev/null || { \
		echo "fusermount3 is missing: install the fuse3 package (apt-get install fuse3, dnf install fuse3)"; exit 1; }
