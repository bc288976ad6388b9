package evidence

import (
	"bytes"
	"iter"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

func blocksOf(value byte, count int) []byte { return bytes.Repeat([]byte{value}, count*block.Size) }

func TestAnAllowanceAmendsOnceAndNilNever(t *testing.T) {
	for name, allow := range map[string]func(*Evidence) bool{
		"anything": func(e *Evidence) bool { return e.AllowAnything(10, 20) },
		"size":     func(e *Evidence) bool { return e.AllowSize(10) },
		"prefix":   func(e *Evidence) bool { return e.AllowPrefix([]byte("new"), 2) },
		"direct":   func(e *Evidence) bool { return e.AllowDirect(Direct{Span: span.Span{From: 10, To: 20}, Size: 20}) },
	} {
		e := New(0, 0, new(Samples))
		require.True(t, allow(e), name)
		require.False(t, allow(e), name)
		require.False(t, allow(Restore(e.Logged())), name)
		require.False(t, allow(Restore(nil)), name)
	}
}

func TestARunOfDirectWritesWaitsForFewCommits(t *testing.T) {
	e, data, amendments := New(0, 0, new(Samples)), blocksOf(1, 1), 0
	for b := range block.No(1024) {
		from, to := block.Offset(b), block.Offset(b+1)
		if e.AllowDirect(Direct{span.Span{From: from, To: to}, data, to}) {
			amendments++
		}
		require.True(t, e.Begun && e.Loose.Covers(from, to) && e.allowsSize(to))
	}
	require.Equal(t, 11, amendments, "the first write, and one for each doubling")

	e.AllowDirect(Direct{Span: span.Span{From: NoEnd - 1, To: NoEnd}, Size: NoEnd})
	require.True(t, e.Loose.Covers(NoEnd-1, NoEnd) && e.allowsSize(NoEnd))
}

func TestEvidenceStaysWithinItsRecordByAllowingMore(t *testing.T) {
	e := New(0, 0, new(Samples))
	for i := range int64(2 * format.MaxPrefixes) {
		e.AllowAnything(100*i, 100*i+1)
		e.AllowPrefix([]byte{byte(i + 1)}, 0)
		require.LessOrEqual(t, len(e.Loose), format.MaxLoose)
		require.LessOrEqual(t, len(e.Prefixes), format.MaxPrefixes)
	}
	for i := range int64(2 * format.MaxPrefixes) {
		require.True(t, e.Loose.Covers(100*i, 100*i+1) && e.allowsPrefix(format.Prefix{byte(i + 1)}))
	}
}

func TestSamplesKeepTheHeadAndDoNotChangeEvidenceThatIsMade(t *testing.T) {
	var known Samples
	for b := range block.No(3 * format.MaxSamples) {
		known.Learn([]Sample{Take(b, blocksOf(1, 1))})
	}
	require.Len(t, known.samples, format.MaxSamples)
	require.True(t, known.Has(0) && known.Has(headBlocks-1) && known.Has(3*format.MaxSamples-1))

	e := New(1<<20, 1<<20, &known)
	before := slices.Clone(e.Samples)
	known.Forget(block.Only(0))
	require.Equal(t, before, e.Samples)
	require.NotNil(t, e.Prefixes)
	require.Nil(t, New(1<<20, 1<<20, &known).Prefixes, "the first bytes are no longer known")
}

func TestDepthSaysWhichBlocksAreWanted(t *testing.T) {
	var known Samples
	wanted := func(depth Depth, blocks block.No) []block.No {
		return known.Wanted(depth, block.Offset(blocks), func(block.Range) iter.Seq[extent.Extent] {
			return slices.Values([]extent.Extent{{Block: 10, Count: 2}, {Block: 20, Count: 50}})
		})
	}
	require.Empty(t, wanted(OfOverwritten, 0))
	require.Equal(t, []block.No{0}, wanted(OfPrefix, 100))
	require.Equal(t, []block.No{0, 1}, wanted(OfEnds, 2))
	require.Equal(t, []block.No{0, 1, 2, 3, 99}, wanted(OfEnds, 100))
	known.Learn(TakeEnds(0, blocksOf(1, 100), 100*block.Size))
	require.Equal(t, []block.No{10, 11, 20, 21, 22, 23, 24, 25}, wanted(OfOverwritten, 100))
}
