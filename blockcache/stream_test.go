package blockcache

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

func TestALogFileKeepsBypassingWhenAnOldBlockIsRewritten(t *testing.T) {
	cfg := configFor(t, "auto", Flush)
	cfg.StreamBytes = 64 * block.Size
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
