package integration

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
	"github.com/hybridfs/hybridfs/integration/internal/workload"
	"github.com/hybridfs/hybridfs/policy"
)

// writeModes are the write policies, with write-back held and running where there is any, on shared and exclusive mounts.
var writeModes = map[string][]string{
	"around":          {"--write-policy=around"},
	"through":         {"--write-policy=through"},
	"flush-held":      {"--write-policy=flush", held},
	"flush-running":   {"--write-policy=flush", running},
	"persist-held":    {"--write-policy=persist", held},
	"persist-running": {"--write-policy=persist", running, "--flush-order=lru"},
	"unsafe":          {"--write-policy=unsafe", running},

	"exclusive-through":         {exclusive, "--write-policy=through"},
	"exclusive-flush-running":   {exclusive, "--write-policy=flush", running},
	"exclusive-persist-held":    {exclusive, "--write-policy=persist", held},
	"exclusive-persist-running": {exclusive, "--write-policy=persist", running},
}

func TestRandomWorkloadUnderEachWritePolicy(t *testing.T) {
	t.Parallel()
	for name, flags := range writeModes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			matchPlainDirectory(t, harness.New(t, flags...), 12*mib, harness.Scale(2000, 50_000))
		})
	}
}

func TestRandomWorkloadUnderEachCachePolicy(t *testing.T) {
	t.Parallel()
	for i, name := range policy.Names() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mode := []string{"through", "flush-running", "persist-held"}[i%3]
			matchPlainDirectory(t, harness.New(t, writeModes[mode]...).With("--policy="+name), 8*mib, harness.Scale(600, 20_000))
		})
	}
}

func TestRandomWorkloadUnderOtherSettings(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{
		"revalidate-always": {"--revalidate=0"},
		"revalidate-never":  {"--revalidate=never", "--write-policy=persist"},
		"ram-tier":          {"--ram-size=4MiB"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			matchPlainDirectory(t, harness.New(t, flags...), 12*mib, harness.Scale(1000, 20_000))
		})
	}
}

func TestRandomWorkloadUnderRaceDetector(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"around", "through", "flush-running", "persist-running", "exclusive-persist-running"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			m := harness.New(t, writeModes[mode]...)
			m.Binary = harness.RaceBinary(t)
			matchPlainDirectory(t, m, 8*mib, harness.Scale(500, 10_000))
		})
	}
}

// matchPlainDirectory runs two workloads at once, on about four times the
// cache's size, with a remount halfway.
func matchPlainDirectory(t *testing.T, m *harness.Mount, cache, operations int) {
	seed := harness.Seed(t)
	m.With(fmt.Sprint("--cache-size=", cache)).Start()
	var loads []*workload.Workload
	for i, dir := range []string{"one", "two"} {
		mkdir(t, m.Path(dir))
		load, err := workload.New(workload.Config{
			Reference: harness.Dir(t), Subject: m.Path(dir), Direct: true,
			Seed: 2*seed + uint64(i), MaxFileSize: []int{256 * kib, cache / 3}[i],
		})
		require.NoError(t, err)
		t.Cleanup(func() { load.Close() })
		loads = append(loads, load)
	}

	var hits, misses int
	for half := range 2 {
		if half > 0 {
			m.Start()
		}
		results := make(chan error, len(loads))
		for _, load := range loads {
			go func() { results <- load.Run(operations / 2) }()
		}
		first, second := <-results, <-results
		require.NoError(t, first)
		require.NoError(t, second)
		for _, load := range loads {
			require.NoError(t, load.Close())
			require.NoError(t, load.Compare())
		}
		seen, stats := readTree(t, m.Dir), m.Stats(".")
		hits, misses = hits+stats.ReadHits, misses+stats.ReadMisses
		m.Stop()
		requireTree(t, m.Backing, seen)
	}
	require.Positive(t, hits, "no read was served from flash")
	require.Positive(t, misses, "no read was served from backing")
}
