package placement

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// Busy writers leave one dead container after another. Each is progress, even while the policy is over its capacity.
func TestFreeingADeadContainerCountsAsProgress(t *testing.T) {
	r := newRig(t, "auto")
	reclaimer, churn := r.Reclaimer(), r.newFile()
	r.store(r.newFile(), first(100), Always)
	require.NoError(t, r.CommitAll())
	for !reclaimer.Short() {
		r.store(churn, first(1), AsDirty)
	}
	r.policyCapacity = r.totals.Kept
	require.True(t, reclaimer.Overfull())
	dead := r.log.Space.Cheapest()
	require.Zero(t, dead.LiveCount())
	r.log.Space.Claim(dead)
	gained, err := reclaimer.Empty(dead, false)
	require.NoError(t, err)
	require.True(t, gained)
}

func TestReclaimMovesADirtyBlockWithItsFlushingMark(t *testing.T) {
	r := newRig(t, "lru")
	f := r.newFile()
	r.store(f, first(2), AsDirty)
	r.markFlushing(f)
	r.store(f, block.Range{From: 1, To: 3}, AsDirty)
	require.Equal(t, 1, f.Owner().(*listener).overtaken)

	r.reclaimHome(f, 0, false)
	require.EqualValues(t, 3, r.totals.CopyForwards)
	r.locked(func() { r.CleanFlushed(f, block.All) })
	require.False(t, f.DirtyIn(first(1)))
	require.Equal(t, 2, f.DirtyLen(), "the newer version and the later block have no mark")
	require.Equal(t, 3, f.Len())
	r.requireIntact(f)
}

func TestDesperateReclaimDropsOnlyWhatIsCleanAndNotPinned(t *testing.T) {
	r := newRig(t, "lru")
	clean, dirty, pinned := r.newFile(), r.newFile(), r.newFile()
	r.SetPinned(pinned, true)
	r.store(clean, first(2), Always)
	r.store(dirty, first(2), AsDirty)
	r.store(pinned, first(2), Always)
	r.reclaimHome(clean, 0, true)
	require.Equal(t, []int{0, 2, 2}, []int{clean.Len(), dirty.DirtyLen(), pinned.Len()})
	require.Equal(t, 1, clean.Owner().(*listener).emptied)
}

func TestASurvivorThatDiesWhileItIsReadIsNotCopied(t *testing.T) {
	r := newRig(t, "lru")
	f := r.newFile()
	r.store(f, first(3), AsDirty)
	var newer *flashlog.Container
	r.machine.Once(fake.Flash, "ReadAt", func() error {
		r.store(f, block.Only(0), AsDirty)
		newer, _ = r.pageOf(f, 0)
		r.locked(func() { r.Remove(f, block.Only(1)) })
		return nil
	})
	r.reclaimHome(f, 0, false)
	require.NotNil(t, newer)
	require.EqualValues(t, 1, r.totals.CopyForwards)
	require.False(t, f.Has(1))
	r.requireIntact(f)
}

func TestEveryStrategyKeepsDirtyAndPinnedBlocksThroughAFlood(t *testing.T) {
	for name, want := range map[string]strategy{"lru": byBlock{}, "auto": byContainer{}, "wlfc": byBucket{}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, name)
			require.IsType(t, want, r.strategy)
			dirty, pinned, flood := r.newFile(), r.newFile(), r.newFile()
			r.SetPinned(pinned, true)
			r.store(dirty, first(20), AsDirty)
			r.store(pinned, first(20), IfWanted)
			r.store(flood, first(block.No(3*r.Capacity())), Always)
			require.Equal(t, []int{20, 20}, []int{dirty.DirtyLen(), pinned.Len()})
			require.LessOrEqual(t, r.totals.Kept, r.Capacity())
			require.Greater(t, flood.Len(), r.Capacity()/2)
			for _, f := range []*File{dirty, pinned, flood} {
				r.requireIntact(f)
			}
		})
	}
}
