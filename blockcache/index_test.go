package blockcache

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func contentsOf(x *index) map[blockNo]slot {
	all := map[blockNo]slot{}
	for e := range x.between(0, endOfBlocks) {
		for i := range e.count {
			all[e.block+blockNo(i)] = e.slot + slot(i)
		}
	}
	return all
}

func TestIndexAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var x index
		model := map[blockNo]slot{}
		for range rapid.IntRange(1, 40).Draw(t, "steps") {
			first, count := rapid.IntRange(0, 600).Draw(t, "first"), rapid.IntRange(1, 200).Draw(t, "count")
			stride, at := rapid.IntRange(1, 3).Draw(t, "stride"), rapid.IntRange(-500, 1000).Draw(t, "slot")
			for i := range count {
				b := blockNo(first + i*stride)
				if at >= 0 {
					x.put(b, slot(at+i))
					model[b] = slot(at + i)
					continue
				}
				got, ok := x.take(b)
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
	var x index
	blocks := rand.New(rand.NewPCG(1, 2)).Perm(200_000)
	for _, b := range blocks {
		x.put(blockNo(b*3), slot(b*2))
	}
	require.NotNil(t, x.root.kids[0].kids[0].branch, "three levels of branches")
	require.Equal(t, len(blocks), len(slices.Collect(x.between(0, endOfBlocks))))
	for _, b := range blocks {
		if s, ok := x.take(blockNo(b * 3)); !ok || s != slot(b*2) {
			t.Fatalf("block %d is at %d, %v", b*3, s, ok)
		}
	}
	require.Nil(t, x.root)
}

func TestIndexKeepsARunAsOneExtent(t *testing.T) {
	var x index
	for i := range 500 {
		x.put(blockNo(7+i), slot(100+i))
	}
	require.Equal(t, []extent{{7, 100, 500}}, slices.Collect(x.between(0, endOfBlocks)))
	require.Equal(t, []extent{{10, 103, 5}}, slices.Collect(x.between(10, 15)))
}

func TestEntriesStaySmall(t *testing.T) {
	require.EqualValues(t, 16, unsafe.Sizeof(extent{}))
	require.EqualValues(t, 16, unsafe.Sizeof(run{}))
}
