package blockcache

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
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

func TestAReadThatLosesToATruncationEndsWhereTheFileNowDoes(t *testing.T) {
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
	require.Empty(t, b.read("f"))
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

func TestAHitGivesTheBytesAndTheLengthOfOneVersion(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	f := b.seed("f", nil)
	b.write("f", blocksOf(1, 1), 0)
	b.warm("filler", 2*b.layout().Pages)
	rewritten := false
	b.machine.Once(fake.Flash, "ReadAt", func() error {
		require.NoError(t, f.Truncate(0, 0))
		b.write("f", []byte{2, 2, 2}, 0)
		rewritten = true
		return nil
	})
	requireSame(t, blocksOf(1, 1), b.read("f"))
	require.True(t, rewritten)
}

// spy is a Recorder, and so runs in the middle of transactions. It looks at what a hit would find there.
type spy struct{ look func(Event) }

func (s *spy) Record(e Event) {
	if s.look != nil {
		s.look(e)
	}
}

func TestNoHitFindsAChangeHalfMade(t *testing.T) {
	for _, write := range []WritePolicy{Flush, Through, Around} {
		cfg, spy := configFor(t, "lru", write), new(spy)
		cfg.Recorder = spy
		b := newBench(t, cfg)
		f := b.seed("f", blocksOf(1, 1)[:100])
		b.read("f")
		looked := false
		spy.look = func(e Event) {
			if e.Op == OpWrite {
				// Past the end a hit has nothing to tell the policy, so it cannot wait for the lock.
				_, _, hit := b.place.Hit(f.inner().Blocks(), block.Only(9), nil)
				require.False(t, hit, write)
				looked = true
			}
		}
		_, err := f.Write([]byte{2}, 100, 0)
		require.NoError(t, err)
		require.True(t, looked)
		_, size, hit := b.place.Hit(f.inner().Blocks(), block.Only(9), nil)
		require.True(t, hit)
		require.EqualValues(t, 101, size)
	}
}

func TestReadsBesideAppendsAndOutsideEditsSeeOnlyWhatTheFileHeld(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Through))
	log, edited := b.seed("log", nil), b.seed("edited", blocksOf(0, 400))
	var done atomic.Bool
	var readers sync.WaitGroup
	readers.Go(func() {
		for p, tail := make([]byte, 2*block.Size), int64(0); !done.Load(); {
			n, err := log.Read(p, tail)
			assert.NoError(t, err)
			assert.Equal(t, -1, bytes.IndexByte(p[:n], 0), "the padding of the last block passed for data")
			tail += int64(max(n-1, 0) / block.Size * block.Size)

			generation, _ := edited.Edits()
			_, err = edited.Read(p[:block.Size], 399*block.Size)
			assert.NoError(t, err)
			assert.GreaterOrEqual(t, uint64(p[0]), generation, "a block outlived the news of its change")
		}
	})
	defer readers.Wait()
	defer done.Store(true)
	for i := range int64(1000) {
		_, err := log.Write(blocksOf(1, 1)[:2048], 2048*i, 0)
		require.NoError(t, err)
		if i%50 == 0 {
			b.machine.Advance(time.Second)
			require.NoError(t, b.machine.WriteFile("edited", blocksOf(byte(1+i/50), 400)))
			require.NoError(t, edited.Verify())
			require.NoError(t, edited.Warm(t.Context(), func(int64) {}))
		}
	}
}

func TestAMissThatLosesToATruncationEndsWhereTheFileNowDoes(t *testing.T) {
	for _, write := range []WritePolicy{Flush, Through} {
		b := newBench(t, configFor(t, "lru", write))
		f := b.seed("f", blocksOf(1, 2))
		b.machine.Once(fake.Backing, "ReadAt", func() error { return errors.Join(f.Truncate(100, 0), f.Flush()) })
		requireSame(t, blocksOf(1, 1)[:100], b.read("f"))
	}
}
