package blockcache

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
)

func TestACacheGoesThroughItsPhasesOnce(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	require.Equal(t, lifecycle.Serving, b.life.Phase())
	require.ErrorContains(t, b.Start(b), "while it is serving")

	b.seed("f", nil)
	b.write("f", blocksOf(1, 1), 0)
	b.machine.Once(fake.Flash, "Sync", func() error { return syscall.EIO })
	b.barrier("f")
	require.Equal(t, lifecycle.Degraded, b.life.Phase())

	require.NoError(t, b.Close(true))
	require.Equal(t, lifecycle.Closed, b.life.Phase())
	require.NoError(t, b.Close(true))
}

func TestClosingACacheThatWasNeverStartedWritesNothing(t *testing.T) {
	machine := mixedCache(t).machine.Kill()
	machine.SetHook(func(call fake.Call) error {
		require.Equal(t, fake.Reads, call.Effect)
		return nil
	})
	c, err := Load(machine.Store(), configFor(t, "lru", Persist))
	require.NoError(t, err)
	require.NoError(t, c.Close(true))
	require.Error(t, c.Start(nil))
}

func TestAHitNeedsNoLockOfTheEngine(t *testing.T) {
	const blocks = 100
	for _, name := range policy.Names() {
		b := newBench(t, configFor(t, name, Flush))
		f, p := b.warm("f", blocks), make([]byte, block.Size)
		// Were the reads to wait for the lock, they would never return.
		b.place.Lock()
		for at := range block.No(blocks) {
			_, err := f.Read(p, block.Offset(at))
			require.NoError(t, err)
			requireSame(t, blocksOf(1, 1), p)
			f.Edits()
		}
		b.place.Unlock()
		require.EqualValues(t, blocks, b.Stats().ReadHits, name)
	}
}
