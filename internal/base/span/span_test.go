package span

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestASetAgreesWithABitmap(t *testing.T) {
	const size = 40
	rapid.Check(t, func(t *rapid.T) {
		var set Set
		var bits [size]bool
		for range 30 {
			from := rapid.Int64Range(0, size).Draw(t, "from")
			to := rapid.Int64Range(from, min(from+8, size)).Draw(t, "to")
			require.Equal(t, !slices.Contains(bits[from:to], false), set.Covers(from, to))
			require.Equal(t, slices.Contains(bits[from:to], true), set.Overlaps(from, to))
			add, old, before := rapid.Bool().Draw(t, "add"), set, slices.Clone(set)
			if set = old.Remove(from, to); add {
				set = old.Add(from, to)
			}
			require.Equal(t, before, old)
			for i := from; i < to; i++ {
				bits[i] = add
			}
			var bytes int64
			coarse := set.Coarsen(2)
			require.LessOrEqual(t, len(coarse), 2)
			for i, s := range set {
				require.True(t, s.From < s.To && (i == 0 || set[i-1].To < s.From) && coarse.Covers(s.From, s.To))
			}
			for _, bit := range bits {
				if bit {
					bytes++
				}
			}
			require.Equal(t, bytes, set.Bytes())
		}
	})
}
