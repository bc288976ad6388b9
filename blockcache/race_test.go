package blockcache

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// These tests force an order by running one call inside another's device call.

func TestFillLosesToAWriteThatOvertakesIt(t *testing.T) {
	for _, write := range []WritePolicy{Flush, Through, Around} {
		b := newBench(t, configFor(t, "lru", write))
		require.NoError(t, b.machine.WriteFile("f", blocksOf(1, 1)))
		backing, attr := b.backing("f")
		slow := &slowRead{Handle: backing.(benchFile).handle}
		f := b.Open(attr.ID, attr, benchFile{b, "f", slow})
		b.opened["f"] = f
		slow.after = func() {
			b.write("f", blocksOf(2, 1), 0)
			b.drain()
			f.Evict()
		}
		requireSame(t, blocksOf(1, 1), b.read("f"))
		require.Zero(t, f.Counters().CachedBytes, write)
		requireSame(t, blocksOf(2, 1), b.read("f"))
	}
}

// slowRead runs after once, between a read and its return.
type slowRead struct {
	hdd.Handle
	after func()
}

func (s *slowRead) ReadAt(p []byte, off int64) (int, error) {
	n, err := s.Handle.ReadAt(p, off)
	if after := s.after; after != nil {
		s.after = nil
		after()
	}
	return n, err
}

func TestReadSurvivesReuseOfItsContainer(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("f", nil)
	b.seed("churn", nil)
	b.write("f", blocksOf(1, 28), 0)
	b.write("churn", blocksOf(9, 40), 0)
	b.barrier("f")
	pages := b.log.Space.PagesAt(extent.Extent{Slot: b.slotOf("f", 0)})
	b.machine.Once(fake.Flash, "ReadAt", func() error {
		b.reclaimHome("f", 0)
		for i := 0; !pages.Reused() || pages.Container.State() == format.Open; i++ {
			b.write("churn", blocksOf(9, 1), 0)
			require.Less(t, i, 100_000)
		}
		b.barrier("churn")
		return nil
	})
	requireSame(t, blocksOf(1, 28), b.read("f"))
	require.True(t, pages.Reused())
	require.Zero(t, b.Stats().ChecksumErrors)
}

func TestAReadThatLosesToATruncationShowsNoOtherFilesBytes(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	f := b.seed("f", nil)
	b.seed("churn", nil)
	b.write("f", blocksOf(1, 28), 0)
	b.write("churn", blocksOf(9, 40), 0)
	// A hole has the read planned, under the size of before.
	require.NoError(t, f.Truncate(29*block.Size, 0))
	b.barrier("f")
	pages := b.log.Space.PagesAt(extent.Extent{Slot: b.slotOf("f", 0)})
	b.machine.Once(fake.Flash, "ReadAt", func() error {
		require.NoError(t, f.Truncate(0, 0))
		for i := 0; !pages.Reused() || pages.Container.State() == format.Open; i++ {
			b.write("churn", blocksOf(9, 1), 0)
			require.Less(t, i, 100_000)
		}
		b.barrier("churn")
		return nil
	})
	require.NotContains(t, b.read("f"), byte(9))
	require.True(t, pages.Reused())
}

func TestOverwriteDuringWriteBackStaysDirty(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	b.seed("f", nil)
	b.write("f", blocksOf(1, 2), 0)
	// The write returns while the barrier is still waiting for the disk.
	b.machine.Once(fake.Backing, "Sync", func() error {
		b.write("f", blocksOf(2, 1), 1)
		return nil
	})
	b.barrier("f")
	requireSame(t, blocksOf(1, 2), b.onBacking("f"))
	require.EqualValues(t, block.Size, b.Stats().DirtyBytes, "the barrier was not prolonged")
	b.drain()
	requireSame(t, append(blocksOf(1, 1), blocksOf(2, 1)...), b.onBacking("f"))
}

func TestWritesDuringACommitBelongToTheNextAndShareIt(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	names := []string{"a", "b", "c"}
	for _, name := range names {
		b.seed(name, nil)
	}
	b.write("a", blocksOf(1, 1), 0)
	b.machine.Once(fake.Flash, "Sync", func() error {
		for _, name := range names {
			b.write(name, blocksOf(2, 1), 0)
		}
		return nil
	})
	b.barrier("a")
	requireSame(t, blocksOf(1, 1), b.afterPowerCut(0).read("a"))
	syncs := 0
	b.machine.SetHook(func(call fake.Call) error {
		if call.Effect == fake.Syncs {
			syncs++
		}
		return nil
	})
	for _, name := range names {
		b.barrier(name)
	}
	require.Equal(t, 1, syncs)
	after := b.afterPowerCut(0)
	for _, name := range names {
		requireSame(t, blocksOf(2, 1), after.read(name))
	}
}

func TestASyncedSizeOutlivesALostDirectWrite(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	f := b.seed("f", nil)
	require.NoError(t, f.Truncate(5000, 0))
	b.barrier("f")
	_, err := f.Write(blocksOf(1, 1), 4*block.Size, Direct)
	require.NoError(t, err)
	require.NoError(t, b.Commit())
	require.GreaterOrEqual(t, b.afterPowerCut(0).file("f").Size(), int64(5000))
}

func TestFailedSyncLeavesBlocksDirtyAndTheyAreWrittenAgain(t *testing.T) {
	failures := map[string]func(b *bench) error{
		"its own":   func(*bench) error { return syscall.EIO },
		"another's": func(b *bench) error { b.file("f").SyncFailed(syscall.EIO); return nil },
	}
	for name, fail := range failures {
		b := newBench(t, configFor(t, "lru", Flush))
		b.seed("f", nil)
		b.write("f", blocksOf(1, 3), 0)
		b.machine.Once(fake.Backing, "Sync", func() error { return fail(b) })
		_, err := b.file("f").Barrier(Everything)
		require.ErrorIs(t, err, syscall.EIO, name)
		require.EqualValues(t, 3*block.Size, b.Stats().DirtyBytes, name)
		require.Len(t, b.Stalls(5), 1, name)
		b.barrier("f")
		requireSame(t, blocksOf(1, 3), b.afterPowerCut(0).onBacking("f"))
	}
}
