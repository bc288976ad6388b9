package blockcache

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/hdd"
)

// lastStart is where the last block of the longest file begins. Its end does not fit an int64.
const lastStart = math.MaxInt64 / block.Size * block.Size

// anySize takes files of any length, as XFS, Btrfs and tmpfs do.
type anySize struct{ hdd.Handle }

func (anySize) CheckSize(int64) error { return nil }

func withEndlessFile(t *testing.T) (*bench, *File) {
	b := newBench(t, configFor(t, "lru", Persist))
	require.NoError(t, b.machine.WriteFile("f", nil))
	backing, attr := b.backing("f")
	b.opened["f"] = b.Open(attr.ID, attr, benchFile{b, "f", anySize{backing.(benchFile).handle}})
	return b, b.opened["f"]
}

func writeText(t *testing.T, f *File, text string, off int64) {
	_, err := f.Write([]byte(text), off, 0)
	require.NoError(t, err)
}

func readText(t *testing.T, f *File, off int64) string {
	p := make([]byte, 2*block.Size)
	n, err := f.Read(p, off)
	require.NoError(t, err)
	return string(p[:n])
}

func TestTheLastPossibleByteSurvivesAPowerCut(t *testing.T) {
	b, f := withEndlessFile(t)
	writeText(t, f, "x", math.MaxInt64-1)
	require.EqualValues(t, math.MaxInt64, f.Size())
	b.barrier("f")
	after := b.afterPowerCut(0)
	require.NoError(t, after.Damage())
	require.Equal(t, "\x00x", readText(t, after.file("f"), math.MaxInt64-2))
}

func TestAWriteToTheLastPossibleBlockKeepsItsOtherBytes(t *testing.T) {
	_, f := withEndlessFile(t)
	require.NoError(t, f.Truncate(lastStart+4, 0))
	writeText(t, f, "abcd", lastStart)
	writeText(t, f, "X", lastStart)
	require.Equal(t, "Xbcd", readText(t, f, lastStart))
}

func TestSeeksReachTheLastPossibleBlock(t *testing.T) {
	_, f := withEndlessFile(t)
	require.NoError(t, f.Truncate(math.MaxInt64, 0))
	_, err := f.Find(0, unix.SEEK_DATA)
	require.ErrorIs(t, err, unix.ENXIO)

	writeText(t, f, "x", lastStart)
	data, err := f.Find(0, unix.SEEK_DATA)
	require.NoError(t, err)
	require.EqualValues(t, lastStart, data)
	hole, err := f.Find(data, unix.SEEK_HOLE)
	require.NoError(t, err)
	require.EqualValues(t, math.MaxInt64, hole)
}
