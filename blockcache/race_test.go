package blockcache

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// These tests force an order by running one call inside another's device call.

func TestFillLosesToAWriteThatOvertakesIt(t *testing.T) {
	for _, write := range []WritePolicy{Flush, Through, Around} {
		b := newBench(t, configFor(t, "lru", write))
		f := b.seed("f", blocksOf(1, 1))
		b.mu.Lock()
		planned := f.plan(nil, 0, 1, make([]byte, blockSize), forReader)
		b.mu.Unlock()
		b.write("f", blocksOf(2, 1), 0)
		b.drain()
		f.Evict()
		b.mu.Lock()
		stored := f.fill(planned[0], blocksOf(1, 1), []uint32{checksum(blocksOf(1, 1))}, 0, forReader, true)
		b.mu.Unlock()
		require.False(t, stored, write)
		requireSame(t, blocksOf(2, 1), b.read("f"))
	}
}

func TestReadSurvivesReuseOfItsContainer(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("f", nil)
	b.seed("churn", nil)
	b.write("f", blocksOf(1, 28), 0)
	b.write("churn", blocksOf(9, 40), 0)
	b.barrier("f")
	s, _ := b.file("f").index.get(0)
	k, _ := b.locate(s)
	uses := k.uses.Load()
	b.machine.Once(fake.Flash, "ReadAt", func() error {
		b.reclaimHome("f", 0)
		for i := 0; k.uses.Load() == uses || k.state == stateOpen; i++ {
			b.write("churn", blocksOf(9, 1), 0)
			require.Less(t, i, 100_000)
		}
		b.barrier("churn")
		return nil
	})
	requireSame(t, blocksOf(1, 28), b.read("f"))
	require.NotEqual(t, uses, k.uses.Load())
	require.Zero(t, b.Stats().ChecksumErrors)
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
	require.EqualValues(t, blockSize, b.Stats().DirtyBytes, "the barrier was not prolonged")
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
	_, err := f.Write(blocksOf(1, 1), 4*blockSize, Direct)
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
		require.EqualValues(t, 3*blockSize, b.Stats().DirtyBytes, name)
		require.Len(t, b.Stalls(5), 1, name)
		b.barrier("f")
		requireSame(t, blocksOf(1, 3), b.afterPowerCut(0).onBacking("f"))
	}
}
