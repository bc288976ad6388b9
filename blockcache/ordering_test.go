package blockcache

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/crashtest/fake"
)

// The log still has the first round's dirty block, which a replay would put into the emptied file.
func TestTruncationReachesTheLogBeforeBacking(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	f := b.seed("f", blocksOf(1, 4))
	b.write("f", blocksOf(2, 1), 3)
	b.barrier("f")
	synced := b.read("f")
	require.NoError(t, f.Truncate(0, 0))
	b.drain()
	if got := b.afterPowerCut(0).read("f"); len(got) > 0 {
		requireSame(t, synced, got)
	}
}

func TestAnOutsidersTruncationDuringASyncLeavesTheLogReadable(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Through))
	f := b.seed("f", nil)
	b.write("f", blocksOf(1, 4), 0)
	require.NoError(t, b.Commit())
	b.once(fake.Backing, "Sync", func() error {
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
	b.once(fake.Backing, "Sync", func() error {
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
	return files[0].Foreign(attr)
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

func TestAFileFromTheFutureDoesNotStretchTheLease(t *testing.T) {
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
