package sim

import (
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/hybridfs/hybridfs/internal/sim/trace/tracetest"
	"github.com/hybridfs/hybridfs/policy"
)

// standing is a policy's mean over the long traces, for 100 accesses.
type standing struct {
	hits, writes float64
	byTrace      string
}

func standings(t *testing.T, size string) map[string]standing {
	all := map[string]standing{}
	for _, name := range longTraces {
		for _, r := range simulate(t, tracetest.Spool(t, tracetest.Public(t, name)), through, "online,blike", size) {
			hits, writes := 100**r.HitRatio, 100*float64(r.FlashWrites+r.CopyForwards)/float64(r.Accesses)
			s := all[r.Policy]
			s.hits += hits / float64(len(longTraces))
			s.writes += writes / float64(len(longTraces))
			s.byTrace += fmt.Sprintf("  %4.1f/%5.1f", hits, writes)
			all[r.Policy] = s
		}
	}
	t.Logf("hits/writes for 100 accesses at %s: the mean, then %v", size, longTraces)
	for _, name := range append(policy.Names(), "blike") {
		t.Logf("%-8s %4.1f/%5.1f |%s", name, all[name].hits, all[name].writes, all[name].byTrace)
	}
	return all
}

func TestRanking(t *testing.T) {
	if os.Getenv("HYBRIDFS_FULL") == "" {
		t.Skip("a long run: set HYBRIDFS_FULL=1")
	}
	for _, size := range []string{"10%", "1%"} {
		t.Run(size, func(t *testing.T) {
			all := standings(t, size)
			auto := all["auto"]
			for name, s := range all {
				assert.False(t, s.hits > auto.hits && s.writes < auto.writes, "%s beats auto on both counts", name)
			}
			if size == "10%" {
				assert.GreaterOrEqual(t, auto.hits, 49.4, "the hits of arc")
				assert.LessOrEqual(t, auto.writes, 14.9, "a quarter of what lru admits")
			}
		})
	}
}
