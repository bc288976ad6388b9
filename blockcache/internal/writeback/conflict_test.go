package writeback

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

func TestAWriteFromACopyIsRefusedUntilTheCallerHasSeenTheLastEdit(t *testing.T) {
	r := newRig(t)
	f := r.seed("f", noise(1, 1))
	edit := func(seed byte) uint64 {
		require.NoError(t, r.machine.WriteFile("f", noise(seed, int(seed))))
		require.NoError(t, f.Verify())
		require.Equal(t, noise(seed, int(seed)), r.read(f))
		generation, edited := f.Edits()
		require.True(t, edited)
		return generation
	}
	writeFromCopy := func() error {
		_, err := f.Write([]byte("x"), 0, FromCopy)
		return err
	}
	older, newer := edit(2), edit(3)
	f.CaughtUp(older)
	require.ErrorIs(t, writeFromCopy(), ErrEdited)

	// A change to the ctime alone is a generation, and hides no edit before it.
	f.open.edits.add(false)
	f.CaughtUp(newer)
	require.ErrorIs(t, writeFromCopy(), ErrEdited)
	f.CaughtUp(newer + 1)
	f.open.edits.add(false)
	require.NoError(t, writeFromCopy())
}

func TestDataStaysCachedUntilItHasBeenSetAside(t *testing.T) {
	r := newRig(t)
	f := r.seed("f", noise(1, 2))
	r.write(f, 0, noise(2, 1))
	r.barrier(f)
	require.NoError(t, r.machine.WriteFile("f", noise(3, 3)))

	r.setAside = func(*File) error { return syscall.ENOSPC }
	require.ErrorIs(t, f.WriteBack(), syscall.ENOSPC)
	require.True(t, f.Status().Unsaved)
	require.NoError(t, r.AwaitAll())
	require.True(t, foreign(t, r.machine.PowerCut(0)))

	saved := make([]byte, block.Size)
	r.setAside = func(f *File) error {
		return f.Reader().EachCached(block.All, saved, func(_ int64, _ []byte, readErr error) error { return readErr })
	}
	require.ErrorIs(t, f.WriteBack(), ErrStale)
	require.Equal(t, noise(2, 1), saved)
	require.Zero(t, f.blocks.Len())
	require.Zero(t, r.backlog.len())
	require.Equal(t, noise(3, 3), r.onDisk("f"))
	_, err := f.Reader().Read(saved, 0)
	require.ErrorIs(t, err, ErrStale)
}
