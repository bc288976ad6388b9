package blockcache

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

func (b *bench) image(no policy.BlockNo) []byte {
	if page := flashdev.Buffer(1); b.Images().Read(no, page) {
		return page
	}
	return nil
}

func TestImagesOutlastACrashAndAFloodOfData(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	for _, no := range []policy.BlockNo{MaxImageNo, 7, 0} {
		require.True(t, b.Images().Write(no, blocksOf(1, 1)))
	}
	require.False(t, b.Images().Write(MaxImageNo+1, blocksOf(1, 1)))
	require.True(t, b.Images().Write(7, blocksOf(2, 1)))
	b.Images().Drop(0)
	b.seed("flood", noise(1, 3*minBytes))
	for at := int64(0); at < 3*minBytes; at += block.Size {
		_, err := b.file("flood").Read(make([]byte, block.Size), at*31%(3*minBytes))
		require.NoError(t, err)
	}
	require.NotZero(t, b.Stats().Flash.Erasures)
	require.NoError(t, b.Await(AllChanges))

	b = b.afterPowerCut(0)
	require.Equal(t, []policy.BlockNo{7, MaxImageNo}, b.Images().Numbers())
	requireSame(t, blocksOf(2, 1), b.image(7))
	requireSame(t, blocksOf(1, 1), b.image(MaxImageNo))
	require.Nil(t, b.image(0))
}
