package blike

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

var layout = blockcache.Layout{Geometry: flashdev.Geometry{Containers: 140, Pages: 64}, Capacity: 8192}

type harness struct {
	*Replay
	t *testing.T
	// written counts the writes of each block to backing.
	written map[int64]int
}

func newHarness(t *testing.T, spec Spec, writes blockcache.WritePolicy) *harness {
	h := &harness{t: t, written: map[int64]int{}}
	var err error
	h.Replay, err = NewReplay(spec, blockcache.Config{WritePolicy: writes, Clock: new(flashdev.VirtualClock)}, layout,
		func(write bool, _ policy.FileID, off, _ int64) {
			if write {
				h.written[off/blockSize]++
			}
		})
	require.NoError(t, err)
	return h
}

func (h *harness) do(op blockcache.Op, block int) {
	require.NoError(h.t, h.Apply(blockcache.Event{Op: op, File: 1, Offset: int64(block) * blockSize, Length: blockSize}))
}

// amplification leaves out what the SSD adds.
func (h *harness) amplification() float64 {
	return float64(h.Device().Stats().Programs-h.Stats().CopyForwards) / float64(h.Stats().BlockWrites)
}

func TestWhatFitsHitsAndLongStreamsPassBy(t *testing.T) {
	h := newHarness(t, Spec{}, blockcache.Through)
	for range 2 {
		for n := range 3000 {
			h.do(blockcache.OpRead, 2*n)
		}
	}
	assert.EqualValues(t, 3000, h.Stats().ReadHits)
	for n := range 5000 {
		h.do(blockcache.OpRead, 10_000+n)
	}
	assert.EqualValues(t, 3000+sequentialCutoff-1, h.Stats().BlockWrites)
}

func TestEveryWriteReachesBacking(t *testing.T) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Around, blockcache.Through, blockcache.Flush, blockcache.Persist} {
		h := newHarness(t, Spec{discard: true}, writes)
		for n := range 30_000 {
			if h.do(blockcache.OpWrite, 2*n); n%1000 == 0 {
				h.do(blockcache.OpBarrier, 0)
			}
		}
		require.NoError(t, h.Finish())
		assert.Len(t, h.written, 30_000, writes)
	}
}

func TestDeletedDataIsNeitherWrittenBackNorHit(t *testing.T) {
	h := newHarness(t, Spec{}, blockcache.Persist)
	h.do(blockcache.OpWrite, 5)
	h.do(blockcache.OpDelete, 0)
	h.do(blockcache.OpRead, 5)
	require.NoError(t, h.Finish())
	assert.Empty(t, h.written)
	assert.Zero(t, h.Stats().ReadHits)
}

func TestMetadataCostsLittleButABarrierCostsAPage(t *testing.T) {
	for barriers, want := range map[bool]float64{false: 1.03, true: 2.03} {
		h := newHarness(t, Spec{}, blockcache.Persist)
		for n := range 5000 {
			if h.do(blockcache.OpWrite, 2*n); barriers {
				h.do(blockcache.OpBarrier, 0)
			}
		}
		assert.InDelta(t, want, h.amplification(), 0.02)
	}
}

// For uniform random writes, greedy collection with a fifth of the pages spare amplifies them about 2.7 times.
func TestTheFTLAgreesWithTheory(t *testing.T) {
	geo := flashdev.Geometry{Containers: 500, Pages: 64}
	const addresses, writes = 500 * 64 * 4 / 5, 400_000
	f := newFTL(flashdev.New(nil, geo, flashdev.Model{}, new(flashdev.VirtualClock)), geo, addresses)
	rng := rand.New(rand.NewPCG(1, 1))
	for range 2 {
		f.copies = 0
		for range writes {
			require.NoError(t, f.write(address(rng.IntN(addresses))))
		}
	}
	assert.InDelta(t, 2.7, 1+float64(f.copies)/writes, 0.15)
}

func TestBadInput(t *testing.T) {
	for text, want := range map[string]string{"bcache": "unknown policy", "blike:trim=1": `option "trim"`, "blike:discard=2": "want 0 or 1"} {
		_, err := Parse(text)
		assert.ErrorContains(t, err, want)
	}
	spec, err := Parse("BLike:discard=1")
	require.NoError(t, err)
	assert.Equal(t, "blike:discard=1", spec.String())
	_, err = NewReplay(spec, blockcache.Config{}, blockcache.Layout{Geometry: layout.Geometry, Capacity: 3}, nil)
	assert.ErrorContains(t, err, "needs a cache of 16 blocks")
}
