package blockcache

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestStreamLength(t *testing.T) {
	type write struct{ first, end blockNo }
	strays := func(n int) (writes []write) {
		for i := range blockNo(n) {
			writes = append(writes, write{10 * i, 10*i + 1})
		}
		return append(append([]write{{0, 1000}}, writes...), write{1000, 1100})
	}
	for name, c := range map[string]struct {
		writes []write
		before blockNo // the last write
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
		var s stream
		var before blockNo
		for _, w := range c.writes {
			before = s.advance(w.first, w.end)
		}
		require.Equal(t, c.before, before, name)
	}
}

func TestALogFileKeepsBypassingWhenAnOldBlockIsRewritten(t *testing.T) {
	cfg := configFor(t, "auto", Flush)
	cfg.StreamBytes = 64 * blockSize
	b := newBench(t, cfg)
	b.seed("log", nil)
	want := blocksOf(1, 20*32)
	for i := range 20 {
		b.write("log", blocksOf(1, 32), 32*i)
		if i >= 2 {
			b.write("log", blocksOf(2, 1), 0)
		}
	}
	require.EqualValues(t, 18, b.Stats().StreamBypasses)
	copy(want, blocksOf(2, 1))
	requireSame(t, want, b.read("log"))
	b.drain()
	requireSame(t, want, b.onBacking("log"))
}
