package block

import (
	"math"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
)

func TestCoveringTakesEveryBlockThatIsTouched(t *testing.T) {
	require.Equal(t, Range{0, 0}, Covering(0, 0))
	require.Equal(t, Only(0), Covering(0, Size))
	require.Equal(t, Only(1), Covering(Size, Size+1))
	r := Covering(2*Size-1, 2*Size+1)
	require.Equal(t, 2, r.Len())
	require.Equal(t, []bool{false, true, true, false}, []bool{r.Has(0), r.Has(1), r.Has(2), r.Has(3)})
}

func TestNothingOverflowsAtTheLargestSize(t *testing.T) {
	last := At(math.MaxInt64)
	require.Equal(t, last+1, Count(math.MaxInt64))
	require.EqualValues(t, int64(math.MaxInt64-Size+1), Offset(last))
	require.EqualValues(t, int64(math.MaxInt64), Offset(last+1))
	require.EqualValues(t, int64(math.MaxInt64), Offset(End))
	require.True(t, All.Has(last) && Onward(last).Has(last))
}

func TestPagesArePartsOfTheirBuffer(t *testing.T) {
	p := make([]byte, 3*Size)
	Page(p, 1)[Size-1] = 1
	require.EqualValues(t, 1, p[2*Size-1])
	require.Len(t, Pages(p, 1, 2), 2*Size)
	require.False(t, IsZero(p))
	require.True(t, IsZero(Page(p, 2)))
	require.Nil(t, Pages(nil, 5, 2))
}

func TestAChunkIsAlignedForDirectIO(t *testing.T) {
	p := GetChunk()
	defer PutChunk(p)
	require.Len(t, p, ChunkBytes)
	require.Zero(t, uintptr(unsafe.Pointer(&p[0]))%Size)
}
