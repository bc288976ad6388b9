package pattern

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

func TestStreamLength(t *testing.T) {
	type write struct{ first, end block.No }
	strays := func(n int) (writes []write) {
		for i := range block.No(n) {
			writes = append(writes, write{10 * i, 10*i + 1})
		}
		return append(append([]write{{0, 1000}}, writes...), write{1000, 1100})
	}
	for name, c := range map[string]struct {
		writes []write
		before block.No // the last write
	}{
		"in order":                       {[]write{{0, 4}, {4, 8}, {8, 9}}, 8},
		"appends that share a block":     {[]write{{0, 2}, {1, 2}, {1, 4}, {3, 6}}, 4},
		"a request overtakes":            {[]write{{0, 256}, {512, 768}, {256, 512}, {768, 800}}, 768},
		"a request is very late":         {[]write{{0, 256}, {512, 9000}, {256, 512}, {9000, 9001}}, 9000},
		"a few small writes in between":  {strays(maxStrays), 1000},
		"many small writes in between":   {strays(maxStrays + 1), 1}, // the last of them starts a new one
		"the same range over and over":   {[]write{{0, 256}, {0, 256}, {0, 256}}, 0},
		"a far jump":                     {[]write{{0, 256}, {9000, 9256}}, 0},
		"small writes that skip forward": {[]write{{0, 1}, {5, 6}, {10, 11}}, 0},
	} {
		var s Stream
		var before block.No
		for _, w := range c.writes {
			before = s.Advance(w.first, w.end)
		}
		require.Equal(t, c.before, before, name)
	}
}
