package crashtest

import (
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
	"github.com/hybridfs/hybridfs/policy"
)

const blockSize = flashdev.PageSize

var writePolicies = []blockcache.WritePolicy{
	blockcache.Flush, blockcache.Persist, blockcache.Through, blockcache.Around, blockcache.Unsafe,
}

func TestMain(m *testing.M) {
	// The heap is small and nearly all garbage, so by default it is collected all the time.
	debug.SetGCPercent(800)
	m.Run()
}

func envNumber(t *testing.T, name string, otherwise int) int {
	text := os.Getenv(name)
	if text == "" {
		return otherwise
	}
	n, err := strconv.Atoi(text)
	require.True(t, err == nil && n >= 0, "%s=%s is not a whole number", name, text)
	return n
}

// setup is all that a seed decides before a workload starts.
type setup struct {
	seed        uint64
	cache       blockcache.Config
	layout      blockcache.Layout
	backing     fake.Options
	revalidate  time.Duration
	exclusive   bool
	descriptors int
	ops         int
	// kernelTimes has the caller set every mtime, as the kernel does with its write-back cache on.
	kernelTimes bool
	fileBlocks  int // how far into a file the workload reaches
	// weights differ from seed to seed, and some are 0: a narrow workload goes
	// deeper into its corner than an even mix ever does.
	weights []int
	trace   bool
	// asideAllowed says that the SSD refused a write or a sync, so that recovery may take our work for another's.
	asideAllowed bool
	// loadPace is 0 if every mount waits for its cache. Otherwise a settled cache
	// loads behind the mount, by one stage in about so many operations.
	loadPace int
}

func oneOf[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func newSetup(t *testing.T, writes blockcache.WritePolicy, backing fake.Personality, seed int) setup {
	rng := rand.New(rand.NewPCG(uint64(seed), 1))
	names := policy.Names()
	spec, err := policy.Parse(names[seed%len(names)])
	require.NoError(t, err)
	s := setup{
		seed: uint64(seed),
		cache: blockcache.Config{
			Policy:         spec,
			WritePolicy:    writes,
			FlushOrder:     oneOf(rng, blockcache.Ascending, blockcache.LeastRecent),
			WritebackDelay: oneOf(rng, 0, 2*time.Second, 5*time.Second, time.Hour),
			StreamBytes:    oneOf[int64](rng, 4, 8, 1000) * blockSize,
			Manual:         true,
		},
		layout:      blockcache.LayoutForBlocks(oneOf(rng, 24, 48, 48, 96, 400), spec, oneOf(rng, 16, 16, 32), 0),
		revalidate:  oneOf(rng, -1, 0, 5*time.Second),
		descriptors: oneOf(rng, 0, 16),
		ops:         min(oneOf(rng, 20, 60, 150), envNumber(t, "HYBRIDFS_CRASH_OPS", 1000)),
		fileBlocks:  oneOf(rng, 2, 6, 20),
		trace:       envNumber(t, "HYBRIDFS_CRASH_TRACE", 0) == 1,
	}
	s.kernelTimes = rng.IntN(2) == 0
	s.backing = drawBacking(backing, rng)
	for _, kind := range operationKinds {
		scale := oneOf(rng, 0, 1, 1, 3)
		if kind.always {
			scale = max(scale, 1)
		}
		s.weights = append(s.weights, kind.weight*scale)
	}
	if s.exclusive = rng.IntN(2) == 0; s.exclusive {
		s.revalidate = -1
	}
	return s
}

// reconfigured is a later mount of the same cache, with other policies and perhaps another size.
func (s setup) reconfigured(rng *rand.Rand) setup {
	spec, err := policy.Parse(oneOf(rng, policy.Names()...))
	if err == nil && blockcache.LayoutForBlocks(16, spec, s.layout.Pages, 0).Containers <= s.layout.Containers {
		s.cache.Policy = spec
	}
	if s.promises() {
		s.cache.WritePolicy = oneOf(rng, blockcache.Flush, blockcache.Persist, blockcache.Through, blockcache.Around)
	}
	s.layout.Containers += oneOf(rng, 0, 0, 2)
	if s.exclusive = rng.IntN(2) == 0; s.exclusive {
		s.revalidate = -1
	}
	return s
}

func (s setup) String() string {
	return fmt.Sprintf("%v, %v, delay %v, stream %d, %d blocks in %d containers of %d pages, revalidate %v, exclusive %v, %d descriptors, %+v",
		s.cache.WritePolicy, s.cache.Policy, s.cache.WritebackDelay, s.cache.StreamBytes,
		s.layout.Capacity, s.layout.Containers, s.layout.Pages, s.revalidate, s.exclusive, s.descriptors, s.backing)
}

func (s setup) promises() bool { return s.cache.WritePolicy != blockcache.Unsafe }

func (s setup) options(m *fake.Machine) volume.Options {
	cache := s.cache
	cache.Now = m.Now
	opts := volume.Options{
		Disk: m.Disk(), BackingPath: "/backing", Store: m.Store(),
		CacheSize: s.layout.Bytes(), Layout: &s.layout, Cache: cache,
		Revalidate: s.revalidate, Exclusive: s.exclusive, MaxDescriptors: s.descriptors,
	}
	if s.loadPace > 0 {
		opts.LoadBehindBytes = 1
	}
	return opts
}

// replayCommand runs the one workload that failed.
func replayCommand(t *testing.T, s setup) string {
	return fmt.Sprintf("HYBRIDFS_CRASH_SEED=%d HYBRIDFS_CRASH_OPS=%d HYBRIDFS_CRASH_TRACE=1 go test ./internal/testing/crashtest -run '^%s$'",
		s.seed, s.ops, t.Name())
}

// forEachSeed runs workloads under each write policy and on each kind of backing, until they
// have counted enough on a local disk and a quarter of that on each of the others.
func forEachSeed(t *testing.T, enough int, unit string, run func(setup) (int, error)) {
	for _, backing := range fake.Personalities() {
		for _, writes := range writePolicies {
			name, enough := writes.String(), enough
			if backing != fake.Local {
				name, enough = name+"-"+backing.String(), enough/4+1
			}
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				first := envNumber(t, "HYBRIDFS_CRASH_SEED", 1)
				seed, total := first, 0
				for ; total < enough; seed++ {
					s := newSetup(t, writes, backing, seed)
					n, err := run(s)
					if err != nil {
						t.Fatalf("%v\n%v\nrepeat: %s", s, err, replayCommand(t, s))
					}
					total += n
				}
				t.Logf("%d %s in %d workloads", total, unit, seed-first)
			})
		}
	}
}
