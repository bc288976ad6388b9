package blockcache

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/hdd"
)

// prefetchLog notes the chunks that backing is asked for.
type prefetchLog struct {
	hdd.Handle
	chunks []int
}

func (p *prefetchLog) Prefetch(off, length int64) {
	for at := off; at < off+length; at += block.ChunkBytes {
		p.chunks = append(p.chunks, int(at/block.ChunkBytes))
	}
}

func TestAColdStreamReachesBackingInOrder(t *testing.T) {
	const chunks = 16
	for name, c := range map[string]struct {
		reads, cached, asked []int
	}{
		"in order":              {reads: []int{0, 1, 2, 3, 4, 5}, asked: []int{4, 5, 6, 7}},
		"swapped pairs":         {reads: []int{0, 1, 3, 2, 5, 4, 7, 6, 9, 8}, asked: []int{5, 6, 7, 8, 9, 10, 11}},
		"up to the end":         {reads: []int{10, 11, 12, 13, 14, 15}, asked: []int{14, 15}},
		"around a cached chunk": {reads: []int{0, 1, 2, 3, 4, 5, 6, 7}, cached: []int{6}, asked: []int{4, 5, 7, 8, 9}},
		"a jump back":           {reads: []int{8, 9, 10, 11, 12, 0, 1, 2, 3, 4}, asked: []int{12, 13, 14, 4, 5, 6}},
		"a short read":          {reads: []int{0, 1, 2, 3}},
		"every other chunk":     {reads: []int{0, 2, 4, 6, 8, 10, 12, 14}},
		"at random":             {reads: []int{9, 2, 14, 5, 11, 0, 7}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, configFor(t, "larc", Flush))
			require.NoError(t, b.machine.WriteFile("f", blocksOf(1, chunks*block.Chunk)))
			backing, attr := b.backing("f")
			log := &prefetchLog{Handle: backing.(benchFile).handle}
			b.opened["f"] = b.Open(attr.ID, attr, benchFile{b, "f", log})
			for _, chunk := range c.cached {
				b.write("f", blocksOf(1, block.Chunk), chunk*block.Chunk)
			}
			for _, chunk := range c.reads {
				p := make([]byte, block.ChunkBytes)
				_, err := b.file("f").Read(p, int64(chunk)*block.ChunkBytes)
				require.NoError(t, err)
				requireSame(t, blocksOf(1, block.Chunk), p)
			}
			require.Equal(t, c.asked, log.chunks)
		})
	}
}
