package blockcache

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

func TestANoteMayHaveAnyID(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	notes := []Note{{0, []byte("a")}, {b.NewNoteID(), []byte("b")}}
	for _, n := range notes {
		require.NoError(t, b.Await(b.PutNotes(nil, n)))
	}
	require.ElementsMatch(t, notes, b.afterPowerCut(0).Notes())
}

func TestAClosedFileCanBeSalvaged(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	f := b.warm("f", 2)
	f.Close()
	out, err := os.Create(filepath.Join(t.TempDir(), "out"))
	require.NoError(t, err)
	defer out.Close()
	size, missing, err := f.Salvage(out)
	require.NoError(t, err)
	require.Equal(t, []int64{2 * block.Size, 0}, []int64{size, missing})
	saved, err := os.ReadFile(out.Name())
	require.NoError(t, err)
	requireSame(t, blocksOf(1, 2), saved)
}
