package extent

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

func contentsOf(x *Index) map[block.No]Slot {
	all := map[block.No]Slot{}
	for e := range x.Within(block.All) {
		for i := range e.Count {
			all[e.Block+block.No(i)] = e.Slot + Slot(i)
		}
	}
	return all
}

func TestIndexAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var x Index
		model := map[block.No]Slot{}
		for range rapid.IntRange(1, 40).Draw(t, "steps") {
			first, count := rapid.IntRange(0, 600).Draw(t, "first"), rapid.IntRange(1, 200).Draw(t, "count")
			stride, at := rapid.IntRange(1, 3).Draw(t, "stride"), rapid.IntRange(-500, 1000).Draw(t, "slot")
			for i := range count {
				b := block.No(first + i*stride)
				if at >= 0 {
					put(&x, b, Slot(at+i))
					model[b] = Slot(at + i)
					continue
				}
				got, ok := take(&x, b)
				if want, had := model[b]; ok != had || got != want {
					t.Fatalf("take(%d) = %d, %v; want %d, %v", b, got, ok, want, had)
				}
				delete(model, b)
			}
			if !maps.Equal(model, contentsOf(&x)) {
				t.Fatalf("the index holds %v, want %v", contentsOf(&x), model)
			}
		}
	})
}

func TestIndexGrowsSeveralLevelsAndShrinksToNothing(t *testing.T) {
	var x Index
	blocks := rand.New(rand.NewPCG(1, 2)).Perm(200_000)
	for _, b := range blocks {
		put(&x, block.No(b*3), Slot(b*2))
	}
	require.NotNil(t, x.root.kids[0].kids[0].branch, "three levels of branches")
	require.Equal(t, len(blocks), len(slices.Collect(x.Within(block.All))))
	for _, b := range blocks {
		if s, ok := take(&x, block.No(b*3)); !ok || s != Slot(b*2) {
			t.Fatalf("block %d is at %d, %v", b*3, s, ok)
		}
	}
	require.Nil(t, x.root)
}

func TestIndexKeepsARunAsOneExtent(t *testing.T) {
	var x Index
	for i := range 500 {
		put(&x, block.No(7+i), Slot(100+i))
	}
	require.Equal(t, []Extent{{7, 100, 500}}, slices.Collect(x.Within(block.All)))
	require.Equal(t, []Extent{{10, 103, 5}}, slices.Collect(x.Within(block.Range{From: 10, To: 15})))
}

func TestEntriesStaySmall(t *testing.T) {
	require.EqualValues(t, 16, unsafe.Sizeof(Extent{}))
}

func put(x *Index, b block.No, s Slot) { x.Replace(b, x.Get(b), s) }

func take(x *Index, b block.No) (Slot, bool) {
	if s := x.Get(b); s != None {
		return s, x.Replace(b, s, None)
	}
	return 0, false
}

func TestReplaceChangesOnlyTheEntryThatWasSeen(t *testing.T) {
	var x Index
	require.False(t, x.Replace(5, 9, 1), "an empty index maps nothing")
	for i := range 3 {
		require.True(t, x.Replace(block.No(4+i), None, Slot(100+i)))
	}
	before := contentsOf(&x)
	require.False(t, x.Replace(5, None, 7), "a fill loses to a write")
	require.False(t, x.Replace(5, 100, 7), "a copy loses to a write")
	require.False(t, x.Replace(5, 102, None), "a removal loses to a write")
	require.False(t, x.Replace(9, 101, 7), "a copy loses to a removal")
	require.Equal(t, before, contentsOf(&x))
	require.True(t, x.Replace(5, 101, 7))
	require.Equal(t, map[block.No]Slot{4: 100, 5: 7, 6: 102}, contentsOf(&x))
}

func TestPeekFindsWhatGetDoesAndLeavesTheCursor(t *testing.T) {
	var x Index
	for b := range block.No(1000) {
		put(&x, 2*b, Slot(3*b))
	}
	for b := range block.No(2001) {
		want := x.Get(b)
		x.Get(0)
		before := x
		e, ok := x.Peek(b)
		require.Equal(t, before, x)
		if require.Equal(t, want != None, ok); ok {
			require.Equal(t, Extent{b, want, 1}, e)
		}
	}
}
