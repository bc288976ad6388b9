package sim

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/trace/tracetest"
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
