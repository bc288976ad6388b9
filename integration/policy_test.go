package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

func cachedBytes(m *harness.Mount, files fileSet) (total int) {
	for i := range files.count {
		total += m.Stats(files.name(i)).CachedBytes
	}
	return total
}

func TestHotSetSurvivesAScan(t *testing.T) {
	t.Parallel()
	cache := harness.Scale(32*mib, 128*mib)
	m := harness.New(t, fmt.Sprint("--cache-size=", cache))
	hot := fileSet{dir: "hot", count: cache * 40 / 128 / (64 * kib), size: 64 * kib, key: 1}
	scan := fileSet{dir: "scan", count: 5 * cache / (64 * kib), size: 64 * kib, key: 2}
	hot.each(t, m.Backing, write)
	scan.each(t, m.Backing, write)
	m.Start()

	for range 3 {
		hot.each(t, m.Dir, requireServed)
	}
	scan.each(t, m.Dir, requireServed)
	left := cachedBytes(m, hot)
	t.Logf("%d of %d hot bytes are still cached", left, hot.bytes())
	require.GreaterOrEqual(t, left, hot.bytes()*9/10)
}

func TestWearBudgetBoundsAdmissions(t *testing.T) {
	t.Parallel()
	const (
		cache     = 32 * mib
		perSecond = mib
	)
	m := harness.New(t, "--policy=lru", "--write-policy=persist", fmt.Sprint("--wear-budget=", float64(perSecond)*86400/cache))
	files := fileSet{dir: "d", count: 2 * cache / (64 * kib), size: 64 * kib}
	files.each(t, m.Backing, write)
	m.Start()

	// A cyclic read of twice the cache never hits under LRU, so it wants to admit all that it reads.
	next := 0
	readFor := func(d time.Duration) {
		for start := time.Now(); time.Since(start) < d; next++ {
			requireServed(t, m.Path(files.name(next%files.count)), files.data(next%files.count))
			time.Sleep(time.Millisecond)
		}
	}
	readFor(harness.Scale(2*time.Second, 20*time.Second))
	before, start := m.Stats("."), time.Now()
	readFor(harness.Scale(3*time.Second, time.Minute))
	after, budget := m.Stats("."), perSecond*time.Since(start).Seconds()

	written, wanted := after.FlashWriteBytes-before.FlashWriteBytes, (after.ReadMisses-before.ReadMisses)*block
	t.Logf("wrote %.3f of the budget, wanted %.1f times it", float64(written)/budget, float64(wanted)/budget)
	require.LessOrEqual(t, float64(written), 1.05*budget)

	// Durability is never throttled.
	writeSynced(t, m.Path("synced"), noise(1, 64*block))
	m.Kill()
	m.Start()
	requireContent(t, m.Path("synced"), noise(1, 64*block))
}

func TestPinnedFilesStayCached(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"auto", "lru"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			m := harness.New(t, "--cache-size=16MiB", "--policy="+policy)
			pinned := fileSet{dir: "pinned", count: 16, size: 128 * kib, key: 1}
			flood := fileSet{dir: "flood", count: 300, size: 128 * kib, key: 2}
			pinned.each(t, m.Backing, write)
			flood.each(t, m.Backing, write)
			// Each flooding file is read often enough for any policy to want it.
			overrun := func() {
				flood.each(t, m.Dir, func(t *testing.T, path string, data []byte) {
					for range 3 {
						requireServed(t, path, data)
					}
				})
			}
			m.Start()
			m.Run("pin", m.Path(pinned.dir))
			requireRefusal(t, m.Try("pin", m.Path(flood.dir)), 1, "MiB")

			m.Restart()
			overrun()
			requireAllHits(t, m, pinned)

			m.Run("unpin", m.Path(pinned.dir))
			m.Restart()
			harness.Await(t, "the unpinned files to make room", func() bool {
				overrun()
				return cachedBytes(m, pinned) < pinned.bytes()
			})
		})
	}
}

func TestDirtyDataSurvivesOtherSettings(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{
		"larger":  {"--cache-size=64MiB"},
		"smaller": {"--cache-size=12MiB"},
		"wlfc":    {"--policy=wlfc"},
		"pannier": {"--policy=pannier", "--cache-size=24MiB"},
		"arc":     {"--policy=arc", "--write-policy=flush"},
		"around":  {"--write-policy=around"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := harness.Start(t, "--write-policy=persist", held)
			files := fileSet{dir: "d", count: 100, size: 60*kib + 1}
			files.each(t, m.Dir, writeSynced)
			require.Positive(t, m.Stats(".").DirtyBytes)
			m.Kill()

			m.With(flags...).Start()
			files.each(t, m.Dir, requireServed)
			m.Stop()
			files.each(t, m.Backing, requireContent)
			if name == "smaller" {
				require.LessOrEqual(t, cacheFileSize(t, m), int64(12*mib))
			}
		})
	}
}
