package blike

import (
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

type cache interface {
	Apply(blockcache.Event) error
	Stats() blockcache.Stats
	Device() *flashdev.Device
}

// randomWrites is a load of aligned writes, spread evenly over a share of the SSD's size.
type randomWrites struct {
	blocks int
	span   float64
	synced bool
}

func (w randomWrites) String() string {
	return fmt.Sprintf("%d KiB over %v of the SSD, synced=%v", 4*w.blocks, w.span, w.synced)
}

// erasures counts those of a second round, in which the SSD's size is written twice.
func (w randomWrites) erasures(t *testing.T, c cache, geo flashdev.Geometry) (erased uint64) {
	rng := rand.New(rand.NewPCG(1, 1))
	requests := geo.Containers * geo.Pages / w.blocks
	length := int64(w.blocks) * blockSize
	for range 2 {
		erased = c.Device().Stats().Erasures
		for range 2 * requests {
			e := blockcache.Event{Op: blockcache.OpWrite, File: 1, Offset: rng.Int64N(int64(w.span*float64(requests))) * length, Length: length}
			err := c.Apply(e)
			if e.Op = blockcache.OpBarrier; err == nil && w.synced {
				err = c.Apply(e)
			}
			if err != nil {
				require.NoError(t, err)
			}
		}
	}
	return c.Device().Stats().Erasures - erased
}

// compare runs both caches on the same 1 GiB of flash, of which bcache's SSD keeps 7% spare.
func (w randomWrites) compare(t *testing.T) (saving float64) {
	spec, err := policy.Parse("wlfc")
	require.NoError(t, err)
	layout, err := blockcache.LayoutForBytes(1<<30, spec)
	require.NoError(t, err)
	cfg := blockcache.Config{Policy: spec, WritePolicy: blockcache.Persist, Clock: new(flashdev.VirtualClock)}
	wlfc, err := blockcache.NewReplay(cfg, layout, nil)
	require.NoError(t, err)
	layout.Capacity = layout.Containers * layout.Pages * 100 / 107
	bcache, err := NewReplay(Spec{}, cfg, layout, func(bool, policy.FileID, int64, int64) {})
	require.NoError(t, err)

	ours, theirs := w.erasures(t, wlfc, layout.Geometry), w.erasures(t, bcache, layout.Geometry)
	assert.Zero(t, wlfc.Stats().CopyForwards, "wlfc writes an evicted bucket back, and copies nothing")
	saving = 1 - float64(ours)/float64(theirs)
	t.Logf("%v: wlfc %d erasures, blike %d, saving %.0f%%", w, ours, theirs, 100*saving)
	return saving
}

// The paper's flash has pages of 16 KiB, so that is its smallest write.
func TestWLFCErasesHalfAsMuchOnSmallSyncedWrites(t *testing.T) {
	assert.Greater(t, randomWrites{blocks: 4, span: 0.8, synced: true}.compare(t), 0.5)
}

func TestWhereWLFCSavesAndWhereItLoses(t *testing.T) {
	if os.Getenv("HYBRIDFS_FULL") == "" {
		t.Skip("a long run: set HYBRIDFS_FULL=1")
	}
	assert.Positive(t, randomWrites{blocks: 1, span: 0.8, synced: true}.compare(t))
	// Without barriers, bcache writes little more than the data.
	assert.Negative(t, randomWrites{blocks: 1, span: 0.8}.compare(t))
	assert.Negative(t, randomWrites{blocks: 4, span: 0.8}.compare(t))
	// With more ranges than buckets, a single write can cost a whole bucket.
	assert.Negative(t, randomWrites{blocks: 4, span: 2, synced: true}.compare(t))
}
