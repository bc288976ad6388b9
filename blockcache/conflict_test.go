package blockcache

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func TestAnOutsidersTruncationDuringASyncLeavesTheLogReadable(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Through))
	f := b.seed("f", nil)
	b.write("f", blocksOf(1, 4), 0)
	require.NoError(t, b.Commit())
	b.machine.Once(fake.Backing, "Sync", func() error {
		require.NoError(t, b.machine.WriteFile("f", blocksOf(2, 1)))
		return f.Verify()
	})
	b.barrier("f")
	require.NoError(t, b.Commit())
	requireSame(t, blocksOf(2, 1), b.afterPowerCut(0).read("f"))
}

// crashInWriteBack returns the machine an hour after it lost power while f was being written back.
func crashInWriteBack(b *bench) (after *fake.Machine) {
	b.seed("f", blocksOf(1, 4))
	b.write("f", blocksOf(2, 1), 0)
	b.machine.Once(fake.Backing, "Sync", func() error {
		after = b.machine.PowerCut(0)
		return nil
	})
	b.drain()
	after.Advance(time.Hour)
	return after
}

// foreign is recovery's verdict on f, the only file that is owed anything.
func foreign(t *testing.T, m *fake.Machine, cfg Config) bool {
	c, err := Load(m.Store(), cfg)
	require.NoError(t, err)
	attr, err := m.Outsider().Root().StatAt("f")
	require.NoError(t, err)
	files := c.Recovered()
	require.Len(t, files, 1)
	h, err := m.OpenPath("f", hdd.ForRead)
	require.NoError(t, err)
	changed, err := files[0].ChangedByOthers(attr, h.ReadAt)
	require.NoError(t, err)
	return changed
}

// cp -p, rsync --inplace and tar all leave an old mtime.
func TestARestoreWithAnOldMtimeIsSomeoneElsesChange(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	after := crashInWriteBack(b)
	require.False(t, foreign(t, after, b.cfg))
	require.NoError(t, after.WriteFile("f", blocksOf(3, 6)))
	h, err := after.OpenPath("f", hdd.ForWrite)
	require.NoError(t, err)
	require.NoError(t, h.SetTimes(nil, &hdd.Time{Sec: 1_000_000_000}))
	require.True(t, foreign(t, after, b.cfg))
}

func TestAFileFromTheFutureHidesNoEdit(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	const year = 365 * 24 * time.Hour
	b.machine.Advance(year)
	require.NoError(t, b.machine.WriteFile("stamped by a wrong clock", nil))
	b.machine.Advance(-year)
	b.file("stamped by a wrong clock")
	after := crashInWriteBack(b)
	require.NoError(t, after.WriteFile("f", blocksOf(3, 6)))
	require.True(t, foreign(t, after, b.cfg))
}

func TestRecoveryOfAFileThatAnOutsiderCutLeavesTheLogReadable(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.warm("f", 4)
	b.write("f", blocksOf(2, 1), 0)
	b.machine.Once(fake.Backing, "WriteAt", func() error { return b.machine.WriteFile("f", nil) })
	b.drain()
	b.write("f", blocksOf(3, 1), 0)
	b.barrier("f")
	after := b.afterPowerCut(0)
	require.NoError(t, after.Commit())
	again := after.afterPowerCut(0)
	require.NoError(t, again.Damage())
	requireSame(t, blocksOf(3, 1), again.read("f"))
}

func TestAChangeOfSizeAloneIsSetAsideToo(t *testing.T) {
	for _, size := range []int64{1, 9 * block.Size} {
		b := newBench(t, configFor(t, "lru", Persist))
		f := b.seed("f", blocksOf(1, 4))
		require.NoError(t, f.Truncate(size, 0))
		b.barrier("f")
		require.NoError(t, b.machine.WriteFile("f", blocksOf(2, 2)))
		require.ErrorIs(t, f.Verify(), ErrStale)
		require.True(t, b.aside["f"])
	}
}
