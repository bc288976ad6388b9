package reader

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

// patchyRig has 10 blocks. 0 and 1 are clean, 4 to 7 dirty, and 0 and 5 damaged.
func patchyRig(t *testing.T) *rig {
	r := newRig(t, 10)
	require.NoError(t, r.Warm(0, make([]byte, 2*block.Size)))
	for b := range block.No(4) {
		r.write(4 + b)
	}
	r.toDevice()
	r.damage(0)
	r.damage(5)
	return r
}

// visit lists the blocks that EachCached hands over, and those that it cannot read.
func (r *rig) visit(blocks block.Range) (good, lost []block.No) {
	require.NoError(r.t, r.EachCached(blocks, make([]byte, block.ChunkBytes), func(off int64, p []byte, readErr error) error {
		if readErr != nil {
			require.ErrorIs(r.t, readErr, ErrDirtyLost)
			require.Len(r.t, p, block.Size)
			lost = append(lost, block.At(off))
			return nil
		}
		require.Equal(r.t, r.content[off:][:len(p)], p)
		for i := range block.No(len(p) / block.Size) {
			good = append(good, block.At(off)+i)
		}
		return nil
	}))
	return good, lost
}

func TestEachCachedSkipsABadCleanBlockAndSinglesOutABadDirtyOne(t *testing.T) {
	r := patchyRig(t)
	before := *r.counters
	good, lost := r.visit(block.All)
	require.Equal(t, []block.No{1, 4, 6, 7}, good)
	require.Equal(t, []block.No{5}, lost)
	require.Equal(t, before, *r.counters)
	require.Zero(t, r.totals().Hits)
	require.Equal(t, syscall.ENOSPC, r.EachCached(block.All, make([]byte, block.ChunkBytes), func(int64, []byte, error) error { return syscall.ENOSPC }))
}

func TestEachCachedKeepsToItsRangeAndItsBuffer(t *testing.T) {
	r := newRig(t, block.Chunk+10)
	r.requireContent()
	good, _ := r.visit(block.Range{From: 3, To: block.Chunk + 8})
	require.Len(t, good, block.Chunk+5)
	require.EqualValues(t, 3, good[0])
}

func TestReadCleanRefusesWhatBackingMayNotHave(t *testing.T) {
	r, p := patchyRig(t), make([]byte, block.Size)
	for b, want := range []bool{false, true, false, false, false} {
		require.Equal(t, want, r.ReadClean(block.No(b), p), b)
		if want {
			require.Equal(t, block.Page(r.content, b), p)
		}
	}
}

type image []byte

func (i image) WriteAt(p []byte, off int64) (int, error) { return copy(i[off:], p), nil }

func TestSalvageNamesWhatOnlyBackingKnows(t *testing.T) {
	r := patchyRig(t)
	r.view.Backed = 9 * block.Size
	saved := make(image, len(r.content))
	var gaps []block.Range
	size, err := r.Salvage(saved, func(off, length int64) {
		gaps = append(gaps, block.Covering(off, off+length))
		clear(r.content[off:][:length])
	})
	require.NoError(t, err)
	require.Equal(t, r.view.Size, size)
	require.Equal(t, []block.Range{block.Only(0), {From: 2, To: 4}, block.Only(5), block.Only(8)}, gaps)
	clear(r.content[r.view.Backed:])
	require.Equal(t, r.content, []byte(saved))
}
