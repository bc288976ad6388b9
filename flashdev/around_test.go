package flashdev

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var aroundGeometry = Geometry{Containers: 100, Pages: 512}

// heldRanges is a page cache that only knows which containers it was told to keep.
type heldRanges struct {
	held    map[int64]bool
	fetches int
}

func (h *heldRanges) fetch(off, _ int64)     { h.held[off] = true; h.fetches++ }
func (h *heldRanges) drop(off, _ int64)      { delete(h.held, off) }
func (*heldRanges) read([]byte, int64) error { return nil }

func readAroundWithRoomFor(containers int) (*readAround, *heldRanges) {
	cache := &heldRanges{held: map[int64]bool{}}
	return newReadAround(cache, aroundGeometry, uint64(containers*aroundGeometry.Pages*PageSize*ramShare)), cache
}

func TestAContainerIsCopiedWhileItIsReadDensely(t *testing.T) {
	r, cache := readAroundWithRoomFor(1)
	for page := range aroundGeometry.Pages {
		require.Equal(t, page >= 16, r.read(0, 7, page, Buffer(1)), "page %d", page)
	}
	require.Equal(t, 1, cache.fetches)
	require.Empty(t, cache.held, "the readers have every page")
}

func TestRareReadsAndLargeReadsMakeNoCopy(t *testing.T) {
	r, cache := readAroundWithRoomFor(1)
	for i := range 400 {
		require.False(t, r.read(time.Duration(i)*100*time.Millisecond, 1, i, Buffer(1)))
		require.False(t, r.read(time.Duration(i)*100*time.Millisecond, 2, 0, Buffer(smallPages+1)))
	}
	require.Zero(t, cache.fetches)
}

func TestCopiesDoNotDisplaceEachOther(t *testing.T) {
	const room, leases = 4, 3
	r, cache := readAroundWithRoomFor(room)
	p := Buffer(1)
	// Every container is dense, and none is read to its end within a lease.
	for now := time.Duration(0); now < leases*copyLease; now += denseWindow / 20 {
		for c := range Container(aroundGeometry.Containers) {
			r.read(now, c, 0, p)
		}
		require.LessOrEqual(t, len(cache.held), room)
	}
	require.Equal(t, room*leases, cache.fetches)
}

func TestReadAroundReturnsTheFilesBytesAndCountsAsARead(t *testing.T) {
	geo := Geometry{Containers: 2, Pages: 64}
	store, _ := tempStore(t, geo)
	d := New(store, geo, Model{}, nil)
	if d.around == nil {
		t.Skip("the temporary directory has no O_DIRECT")
	}
	p := Buffer(1)
	for round := range 2 {
		d.Erase(1)
		for page := range geo.Pages {
			require.NoError(t, d.Program(1, page, 1, bytes.Repeat([]byte{byte(100*round + page)}, PageSize)))
		}
		served := 0
		for page := range geo.Pages / 2 {
			if d.ReadAround(1, page, 1, p) {
				served++
			} else {
				require.NoError(t, d.Read(1, page, 1, p))
			}
			require.Equal(t, bytes.Repeat([]byte{byte(100*round + page)}, PageSize), p)
		}
		require.Positive(t, served)
	}
	require.EqualValues(t, geo.Pages, d.Stats().Reads)
}
