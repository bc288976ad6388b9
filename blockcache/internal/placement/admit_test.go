package placement

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

func TestADirtyBlockThatThePolicyEvictsLeavesOnceItIsClean(t *testing.T) {
	r := newRig(t, "lru", func(cfg *Config) { cfg.Capacity = 8 })
	f := r.newFile()
	r.store(f, first(1), AsDirty)
	r.store(r.newFile(), first(8), Always)
	require.False(t, r.flagsOf(r.pageOf(f, 0)).kept)
	r.locked(func() {
		r.RemoveClean(f, block.All)
		r.CleanFlushed(f, block.All)
		require.Equal(t, 1, f.DirtyLen())
		r.markFlushing(f)
		r.CleanFlushed(f, block.All)
	})
	require.Zero(t, f.Len())
}

func TestPinsTakeBlocksFromThePolicyUpToTheLimit(t *testing.T) {
	r := newRig(t, "lru", func(cfg *Config) { cfg.Capacity = 40 })
	f := r.newFile()
	r.store(f, first(10), Always)
	r.locked(func() { r.SetPinned(f, true); r.Fit() })
	require.Equal(t, []int{10, 0, 30}, []int{r.totals.Pinned, r.totals.Kept, r.policyCapacity})

	r.store(f, first(100), IfWanted)
	r.store(r.newFile(), first(100), Always)
	require.Equal(t, r.PinLimit(), f.Len())
	require.True(t, f.Has(0))
	require.Equal(t, 40, r.totals.Live)

	r.locked(func() { r.SetPinned(f, false); r.Fit() })
	require.Equal(t, []int{0, 40}, []int{r.totals.Pinned, r.totals.Kept}, "unpinning evicts nothing")
}

func TestTheBudgetPrefersABlockThatComesBack(t *testing.T) {
	now := time.Unix(0, 0)
	r := newRig(t, "lru", func(cfg *Config) {
		// 100 pages a second, of which 20 are kept for blocks that come back.
		cfg.WearBudget = 100 * (24 * time.Hour).Seconds() / float64(geometry.Bytes()/block.Size)
		cfg.Now = func() time.Time { return now }
	})
	f := r.newFile()
	require.Zero(t, r.store(f, first(1), IfWanted))
	require.Equal(t, 1, r.store(f, first(1), IfWanted))

	// What cannot be refused is paid for all the same.
	require.Equal(t, 30, r.store(f, first(30), AsDirty))
	other := r.newFile()
	r.store(other, first(1), Always)
	require.Zero(t, r.store(other, first(1), IfWanted))
	require.Zero(t, other.Len(), "a refused version takes the one before it along")
	require.EqualValues(t, 2, r.totals.ThrottledFills)

	now = now.Add(time.Second)
	require.Equal(t, 10, r.store(other, first(10), IfWanted))
}

func TestOnlyBucketsThatFillWantNeighbours(t *testing.T) {
	for name, fills := range map[string]bool{"lru": false, "auto": false, "wlfc": false, "wlfc:fill=1": true} {
		r := newRig(t, name)
		f, size := r.newFile(), block.No(r.cfg.Policy.BucketBlocks(geometry.Pages))
		miss := block.Range{From: size + 1, To: size + 3}
		require.Empty(t, r.Neighbours(f, miss), "nothing was admitted")
		r.store(f, miss, Always)
		var want []block.Range
		if fills {
			want = []block.Range{{From: size, To: 2 * size}}
		}
		require.Equal(t, want, r.Neighbours(f, miss), name)
	}
}

func TestASealedBucketHandsOverItsDirtyBlocksOnce(t *testing.T) {
	for name, want := range map[string][]block.No{"lru": nil, "auto": nil, "wlfc": {0, 1}} {
		r, woken := newRig(t, name), false
		r.OnEvictDirty = func() { woken = true }
		r.store(r.newFile(), first(2), AsDirty)
		r.locked(r.log.SealAll)
		var got []block.No
		r.EachEvictedDirty(func(_ *File, b block.No) { got = append(got, b) })
		require.Equal(t, want, got, name)
		require.Equal(t, want != nil, woken, name)
		require.False(t, r.HasEvictedDirty())
	}
}

func TestAPolicyCannotEvictAPinnedBlock(t *testing.T) {
	r := newRig(t, "auto")
	f := r.newFile()
	r.store(f, first(1), Always)
	r.locked(func() {
		r.SetPinned(f, true)
		host{r.Placement}.Evict(f.Request(0, false, 0).Key)
	})
	require.True(t, f.Has(0))
}
