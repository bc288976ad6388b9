package blockcache

import (
	"errors"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/hdd"
)

const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE

func TestWhatASeekCalledDataStaysSoUntilItIsRemoved(t *testing.T) {
	for name, remove := range map[string]func(*File){
		"punched": func(f *File) { require.NoError(t, f.Allocate(punch, 0, 2*block.Size, 0)) },
		"cut": func(f *File) {
			require.NoError(t, f.Truncate(0, 0))
			require.NoError(t, f.Truncate(2*block.Size, 0))
		},
	} {
		b := newBench(t, configFor(t, "lru", Flush))
		f := b.seed("f", blocksOf(0, 2))
		data, err := f.Find(0, unix.SEEK_DATA)
		require.NoError(t, err)

		// Backing changes its mind about the zeros, as ext4 does about preallocated space.
		h, err := b.machine.OpenPath("f", hdd.ForWrite)
		require.NoError(t, err)
		mtime := mtimeOf(f)
		require.NoError(t, errors.Join(h.Allocate(punch, 0, 2*block.Size), h.SetTimes(nil, &mtime)))
		hole, err := f.Find(data, unix.SEEK_HOLE)
		require.NoError(t, err)
		require.Greater(t, hole, data)

		remove(f)
		_, err = f.Find(0, unix.SEEK_DATA)
		require.ErrorIs(t, err, syscall.ENXIO, name)
	}
}
