package sparse

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/base/span"
)

func TestSetsAgreeWithBitmaps(t *testing.T) {
	setOf := func(bits uint64) (s span.Set) {
		for i := range int64(64) {
			if bits>>i&1 != 0 {
				s = s.Add(i, i+1)
			}
		}
		return s
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		a, b := random.Uint64(), random.Uint64()
		require.Equal(t, setOf(a&b), Common(setOf(a), setOf(b)))
		require.Equal(t, setOf(^a&(1<<40-1)), Gaps(setOf(a), 40))
	}
}

func TestNonZeroFindsWholeBlocksAndCopyReportsAShortFile(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "f"))
	require.NoError(t, err)
	defer file.Close()
	const size = 3*chunkSize + 1
	for off, data := range map[int64][]byte{0: make([]byte, blockSize), chunkSize - 1: {1, 1}, size - 1: {1}} {
		_, err := file.WriteAt(data, off)
		require.NoError(t, err)
	}
	found, err := NonZero(file, size)
	require.NoError(t, err)
	assert.Equal(t, span.Set{{From: chunkSize - blockSize, To: chunkSize + blockSize}, {From: size - 1, To: size}}, found)
	assert.ErrorContains(t, Copy(file, file, span.Set{{From: size, To: size + 1}}, nil), "shrank")
}
