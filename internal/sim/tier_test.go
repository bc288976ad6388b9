package sim

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/sim/trace/tracetest"
)

func TestARAMTierSparesFlashAndChangesNoHit(t *testing.T) {
	spool := spoolOf(t, tracetest.Zipf(1, 10_000, 20_000, 0.1))
	opts := through
	opts.Engine.RAMSize = 1 << 20
	plain, tiered := simulate(t, spool, through, "auto", "50%")[0], simulate(t, spool, opts, "auto", "50%")[0]
	assert.Equal(t, plain.Hits, tiered.Hits)
	assert.Nil(t, plain.RAMHitRatio)
	assert.Greater(t, *tiered.RAMHitRatio, 0.2)
	assert.Less(t, tiered.MeanLatencyMicros, plain.MeanLatencyMicros)
}

func TestOnlySACFeelsTheQueueDepth(t *testing.T) {
	spool := spoolOf(t, tracetest.Zipf(1, 10_000, 20_000, 0))
	hits := func(name, channels string, depth int) float64 {
		spec, err := blockcache.ParseRAMPolicy(name)
		require.NoError(t, err)
		opts := through
		opts.Engine.RAMSize, opts.Engine.RAMPolicy, opts.QueueDepth = 1<<20, spec, depth
		opts.Engine.Model, err = flashdev.ParseModel("ssd:read=20ms,striping=container,channels=" + channels)
		require.NoError(t, err)
		return *simulate(t, spool, opts, "lru", "100%")[0].RAMHitRatio
	}
	assert.Equal(t, hits("dualq", "1", 32), hits("sac", "1", 32))
	assert.Equal(t, hits("dualq", "8", 1), hits("dualq", "8", 32))
	assert.NotEqual(t, hits("sac", "8", 1), hits("sac", "8", 32))
}

func TestBlikeRunsBesideTheEngine(t *testing.T) {
	results := simulate(t, spoolOf(t, tracetest.Zipf(1, 10_000, 20_000, 0.3)), through, "blike,blike:discard=1,fifo", "20%")
	assert.Equal(t, "blike:discard=1", results[1].Policy)
	assert.True(t, results[0].Model)
	assert.Positive(t, results[0].Erasures)
	assert.InEpsilon(t, results[2].Hits, results[0].Hits, 0.25)
}

func TestBlikeDoesNotTakeThePaceOfAMountThatRanLRU(t *testing.T) {
	var text strings.Builder
	text.WriteString("#hybridfs-trace 1\n#policy lru\n#write-policy persist\n#writeback-delay 1h\n" +
		"#containers 127\n#container-pages 32\n#capacity-blocks 3279\n")
	for i := range 10 {
		fmt.Fprintf(&text, "%d write 1 0 4096 4096\n%d writeback 1 0 0 4096\n", 2*i, 2*i+1)
	}
	spool := spoolOf(t, text.String())
	policies, err := ParsePolicies("lru,blike")
	require.NoError(t, err)
	results, err := New(spool, Options{Engine: spool.Mount.Config}).Run(t.Context(), policies, []Size{{}})
	require.NoError(t, err)
	assert.EqualValues(t, 10, results[0].BackingWrites, "lru writes back when the mount did")
	assert.EqualValues(t, 1, results[1].BackingWrites, "blike waits for the delay")
}
