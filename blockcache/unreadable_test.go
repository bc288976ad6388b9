package blockcache

import (
	"math"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// failReads fails every read of flash that touches [from, to), and counts them.
func failReads(m *fake.Machine, from, to int64) *atomic.Int64 {
	failed := new(atomic.Int64)
	m.SetHook(func(c fake.Call) error {
		if c.Device == fake.Flash && c.Op == "ReadAt" && c.Off < to && from < c.Off+c.Length {
			failed.Add(1)
			return syscall.EIO
		}
		return nil
	})
	return failed
}

// makeUnreadable spoils the pages of neighbouring blocks.
func (b *bench) makeUnreadable(name string, no block.No, count int64) *atomic.Int64 {
	at := b.offsetOnFlash(name, no)
	return failReads(b.machine, at, at+count*block.Size)
}

// halfDirty has a file "f" of 12 clean blocks and then 12 dirty ones, in one extent on flash.
func halfDirty(t *testing.T) (b *bench, content []byte) {
	b = newBench(t, configFor(t, "lru", Persist))
	b.seed("f", blocksOf(1, 12))
	b.read("f")
	b.write("f", blocksOf(2, 12), 12)
	b.barrier("f")
	b = b.afterPowerCut(0)
	e, _ := b.file("f").inner().Blocks().Cached().Next(0)
	require.EqualValues(t, 24, e.Count)
	return b, slices.Concat(blocksOf(1, 12), blocksOf(2, 12))
}

func TestUnreadableCleanBlocksCostNoOtherBlock(t *testing.T) {
	for _, count := range []int64{1, 9} {
		b, content := halfDirty(t)
		b.makeUnreadable("f", 2, count)
		requireSame(t, content, b.read("f"))
		require.EqualValues(t, count, b.Stats().FlashErrors)
		require.EqualValues(t, count*block.Size, b.Stats().BackingReadBytes)
	}
}

func TestAReadThatFailsOnceCostsNothing(t *testing.T) {
	b, content := halfDirty(t)
	b.machine.Once(fake.Flash, "ReadAt", func() error { return syscall.EIO })
	requireSame(t, content, b.read("f"))
	require.Zero(t, b.Stats().BackingReadBytes)
}

func TestUnreadableDirtyBlockIsAnErrorUntilItCanBeRead(t *testing.T) {
	b, content := halfDirty(t)
	b.makeUnreadable("f", 23, 1)
	_, err := b.file("f").Read(make([]byte, len(content)), 0)
	require.ErrorIs(t, err, syscall.EIO)
	require.EqualValues(t, len(content), b.Stats().CachedBytes, "its neighbours stay")
	require.ErrorIs(t, b.file("f").Flush(), syscall.EIO)
	requireSame(t, content[:23*block.Size], b.onBacking("f")[:23*block.Size])

	b.machine.SetHook(nil)
	require.NoError(t, b.file("f").Flush())
	requireSame(t, content, b.onBacking("f"))
}

func TestReclaimDropsOnlyTheCleanBlockThatItCannotRead(t *testing.T) {
	b, content := halfDirty(t)
	b.makeUnreadable("f", 11, 1)
	b.reclaimHome("f", 11)
	require.False(t, b.Failed())
	require.EqualValues(t, 23*block.Size, b.Stats().CachedBytes)
	requireSame(t, content, b.read("f"))
	requireSame(t, content, b.afterPowerCut(0).read("f"))
}

func TestReclaimKeepsTheContainerOfADirtyBlockThatItCannotRead(t *testing.T) {
	b, content := halfDirty(t)
	b.makeUnreadable("f", 20, 1)
	_, err := b.empty(b.homeOf("f", 20))
	require.ErrorIs(t, err, syscall.EIO)
	requireSame(t, content, b.afterPowerCut(0).read("f"))

	b.machine.SetHook(nil)
	b.drain()
	requireSame(t, content, b.onBacking("f"))
}

func TestADeadSSDIsNotAskedForEveryPage(t *testing.T) {
	b := mixedCache(t)
	machine := b.machine.Kill()
	c, err := Load(machine.Store(), b.cfg)
	require.NoError(t, err)
	failed := failReads(machine, 0, math.MaxInt64)
	_, err = c.Check()
	require.ErrorIs(t, err, syscall.EIO)
	require.Less(t, failed.Load(), int64(2*flashlog.LongStreak))
	_, err = Load(machine.Store(), b.cfg)
	require.ErrorIs(t, err, syscall.EIO)
}

func TestAnSSDThatReadsOnlyItsLabelsIsNeitherEmptiedNorAskedForEveryPage(t *testing.T) {
	machine, cfg := fake.New(fake.Options{}), configFor(t, "lru", Persist)
	layout := LayoutForBlocks(4096, cfg.Policy, 512, 0)
	require.NoError(t, Format(machine.Store(), layout, nil, nil))
	b := mountBench(t, machine, cfg)
	b.warm("f", 4)
	require.NoError(t, b.Close(true))

	failed := failReads(machine, flashdev.Labels*block.Size, math.MaxInt64)
	c, err := Load(machine.Store(), cfg)
	require.NoError(t, err)
	require.ErrorIs(t, c.Damage(), ErrUnreadable)
	require.Less(t, failed.Load(), layout.Bytes()/block.Size/8)
}
