package ramtier

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

func newTier(t *testing.T, name string, frames int) (*Tier, *Waiting) {
	spec, err := policy.Parse(name)
	require.NoError(t, err)
	queue := new(Waiting)
	return New(Config{Pages: frames, Policy: spec, Buffer: flashdev.Buffer, Queue: queue}), queue
}

func TestReturnsTheBytesOfEachUseOfAPage(t *testing.T) {
	const frames = 300
	content := func(first Page, count int) (p []byte) {
		for i := range extent.Slot(count) {
			page := binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(nil, uint32(first.Slot+i)), first.Use)
			p = append(p, bytes.Repeat(page, block.Size/len(page))...)
		}
		return p
	}
	for _, name := range []string{"sac", "larc", "arc"} {
		tier, queue := newTier(t, name, frames)
		var readers sync.WaitGroup
		for seed := range uint64(4) {
			readers.Go(func() {
				rng := rand.New(rand.NewPCG(seed, 0))
				for range 500 {
					first, count := Page{extent.Slot(rng.IntN(frames)), rng.Uint32N(2)}, 1+rng.IntN(6)
					p, fails := make([]byte, count*block.Size), rng.IntN(10) == 0
					err := tier.Read(first, count, p, func(skip, n int) error {
						if fails {
							return io.ErrUnexpectedEOF
						}
						copy(p[skip*block.Size:], content(Page{first.Slot + extent.Slot(skip), first.Use}, n))
						return nil
					})
					assert.True(t, fails && errors.Is(err, io.ErrUnexpectedEOF) || err == nil && bytes.Equal(content(first, count), p))
					tier.Forget(Page{Slot: extent.Slot(rng.IntN(frames))})
				}
			})
		}
		readers.Wait()
		assert.Positive(t, tier.Stats().Hits)
		assert.LessOrEqual(t, len(tier.frames)+len(tier.spare), frames)
		assert.Empty(t, queue.stamps)
	}
}

// The example is figure 4 of the SAC paper.
func TestCountsWhatAReadOvertook(t *testing.T) {
	var queue Waiting
	for stamp := range uint64(10) {
		queue.Issue(stamp)
	}
	var overtaken []uint64
	for _, stamp := range []uint64{0, 1, 2, 9, 7, 3, 5} {
		overtaken = append(overtaken, stamp-queue.Complete(stamp))
	}
	assert.Equal(t, []uint64{0, 0, 0, 6, 4, 0, 1}, overtaken)
}

func TestEvictingAnAbsentPageFreesNoOtherPagesFrame(t *testing.T) {
	tier, _ := newTier(t, "lru", 4)
	read := func(slot extent.Slot) byte {
		p := make([]byte, block.Size)
		require.NoError(t, tier.Read(Page{Slot: slot}, 1, p, func(_, _ int) error { p[0] = byte(slot); return nil }))
		return p[0]
	}
	read(1)
	host{tier}.Evict(Page{Slot: 99}.key())
	read(2)
	assert.EqualValues(t, 1, read(1))
	assert.EqualValues(t, 1, tier.Stats().Hits)
}
