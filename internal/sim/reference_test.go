package sim

import (
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/sim/trace"
	"github.com/hybridfs/hybridfs/internal/sim/trace/tracetest"
)

var longTraces = []string{"arc-OLTP.lis.zst", "arc-P3.lis.zst", "arc-P6.lis.zst", "cloudphysics-io.csv.gz", "lirs-sprite.trace.gz"}

// publicSpool skips a trace of more than so many accesses, unless the full run is asked for.
func publicSpool(t *testing.T, name string, accesses uint64) *trace.Spool {
	t.Helper()
	spool := tracetest.Spool(t, tracetest.Public(t, name))
	if spool.Accesses > accesses && os.Getenv("HYBRIDFS_FULL") == "" {
		t.Skip("a long trace: set HYBRIDFS_FULL=1")
	}
	return spool
}

func TestCountsMatchTheReference(t *testing.T) {
	rows := tracetest.Table(t, "reference.tsv")
	for _, source := range tracetest.Table(t, "sources.tsv") {
		t.Run(source["trace"], func(t *testing.T) {
			for _, r := range simulate(t, publicSpool(t, source["trace"], 1_000_000), through, "lru,fifo,arc,belady,larc", "1%,10%") {
				at := slices.IndexFunc(rows, func(row map[string]string) bool {
					return row["trace"] == source["trace"] && row["policy"] == r.Policy && row["cache_blocks"] == strconv.Itoa(r.CacheBlocks)
				})
				require.GreaterOrEqual(t, at, 0, "no row for %s at %d blocks", r.Policy, r.CacheBlocks)
				tolerance := 0.0
				if r.Policy == "larc" {
					tolerance = 0.005 * float64(r.Accesses)
				}
				for column, got := range map[string]uint64{"accesses": r.Accesses, "hits": r.Hits, "flash_writes": r.FlashWrites} {
					want, err := strconv.ParseUint(rows[at][column], 10, 64)
					require.NoError(t, err)
					assert.InDelta(t, want, got, tolerance, "%s of %s at %d blocks", column, r.Policy, r.CacheBlocks)
				}
			}
		})
	}
}

func TestTheOfflinePoliciesBoundTheOthers(t *testing.T) {
	for _, name := range longTraces {
		t.Run(name, func(t *testing.T) {
			s := New(publicSpool(t, name, 200_000), through)
			for _, size := range []string{"1%", "10%"} {
				results, err := tryRun(t.Context(), s, "min,min+,c,min-t,c-t,online", size)
				require.NoError(t, err)
				m, plus, c := results[0], results[1], results[2]
				assert.Equal(t, m.ReadHits, plus.ReadHits)
				assert.Equal(t, m.ReadHits, c.ReadHits)
				assert.LessOrEqual(t, plus.Erasures, m.Erasures)
				assert.LessOrEqual(t, c.Erasures, plus.Erasures)
				assert.LessOrEqual(t, results[3].Erasures, plus.Erasures/2, "min-t")
				assert.LessOrEqual(t, results[4].Erasures, c.Erasures/2, "c-t")
				for _, r := range results[5:] {
					assert.LessOrEqual(t, r.ReadHits, m.ReadHits, "%s at %s", r.Policy, size)
				}
				t.Logf("%s: read hits %.1f%%; erasures min %d, min+ %d, c %d (%.0f%% fewer), min-t %d, c-t %d", size, 100**m.ReadHitRatio,
					m.Erasures, plus.Erasures, c.Erasures, 100-100*float64(c.Erasures)/float64(m.Erasures), results[3].Erasures, results[4].Erasures)
			}
		})
	}
}
