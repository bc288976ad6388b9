package reader

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func TestReadsAtAnyOffsetEndWithTheFile(t *testing.T) {
	r := newRig(t, block.Chunk+2)
	size := len(r.content) - 100
	r.resize(int64(size))
	for range 2 {
		for _, c := range [][2]int{{1, 1}, {block.Size - 1, 2}, {7, block.ChunkBytes}, {size - 1, 9}, {size, 1}, {size + block.Size, 1}, {0, 2 * size}} {
			off, p := c[0], make([]byte, c[1])
			n, err := r.Read(p, int64(off))
			require.NoError(t, err)
			require.Equal(t, r.content[min(off, size):min(off+len(p), size)], p[:n], c)
		}
	}
	require.Equal(t, Counters{Misses: block.Chunk + 2, BackingBytes: uint64(size)}, *r.counters, "each byte is fetched once")
}

func TestWhatIsNeitherCachedNorBackedIsZeros(t *testing.T) {
	r := newRig(t, 6)
	r.view.Backed = block.Size + 100
	clear(r.content[r.view.Backed:])
	r.write(3)
	r.requireContent()
	require.EqualValues(t, r.view.Backed, r.counters.BackingBytes)
	require.Equal(t, 3, r.blocks.Len(), "holes take no flash")
}

func TestAReadOfCachedBlocksDoesNotWaitForTheLock(t *testing.T) {
	r := newRig(t, 8)
	r.write(1)
	r.requireContent()
	r.toDevice()
	r.write(2)
	done := make(chan []byte, 1)
	r.locked(func() {
		go func() { got, _ := r.read(); done <- got }()
		select {
		case got := <-done:
			require.Equal(t, r.content, got)
		case <-time.After(30 * time.Second):
			t.Fatal("the read waits")
		}
	})
}

func TestAFillThatHasGoneStaleIsServedButNotCached(t *testing.T) {
	for name, meanwhile := range map[string]func(r *rig){
		"a new version":  func(r *rig) { r.view.Version++ },
		"not fillable":   func(r *rig) { r.view.Fillable = false },
		"backing is cut": func(r *rig) { clear(r.content[100:]); require.NoError(t, r.machine.WriteFile("f", r.content[:100])) },
	} {
		r := newRig(t, 2)
		r.machine.Once(fake.Backing, "ReadAt", func() error {
			require.False(t, r.r.Idle())
			r.locked(func() { meanwhile(r) })
			return nil
		})
		r.requireContent()
		require.Zero(t, r.blocks.Len(), name)
		require.EqualValues(t, 2, r.totals().DroppedFills, name)
		require.True(t, r.r.Idle())
	}
}

func TestAFillSkipsABlockThatWasWrittenMeanwhile(t *testing.T) {
	r := newRig(t, 3)
	r.machine.Once(fake.Backing, "ReadAt", func() error { r.write(1); return nil })
	_, err := r.read()
	require.NoError(t, err)
	require.Equal(t, 3, r.blocks.Len())
	r.requireContent()
}

func TestAReaderDropsItsFillsAndDoesNotReclaim(t *testing.T) {
	r := newRig(t, 1000)
	r.machine.SetHook(func(c fake.Call) error {
		require.Equal(t, fake.Reads, c.Effect)
		return nil
	})
	r.requireContent()
	totals := r.totals()
	require.Positive(t, totals.DroppedFills)
	require.EqualValues(t, 1000, totals.Stored+totals.DroppedFills)
}

func TestABadCleanBlockIsAMissAndABadDirtyOneAnError(t *testing.T) {
	r := newRig(t, 4)
	r.requireContent()
	r.write(3)
	r.toDevice()
	r.damage(1)
	r.requireContent()
	require.False(t, r.blocks.Has(1))
	require.Equal(t, Counters{Misses: 5, BackingBytes: 5 * block.Size}, *r.counters)
	require.EqualValues(t, 3, r.totals().Hits)
	require.Empty(t, r.logged.String())

	r.damage(3)
	for range 2 {
		_, err := r.read()
		require.ErrorIs(t, err, ErrDirtyLost)
	}
	require.Equal(t, 1, r.blocks.DirtyLen())
	require.Equal(t, 1, strings.Count(r.logged.String(), "\n"), "the loss is logged once")
}

func TestAReadThatStartsOverTakesTheNewSize(t *testing.T) {
	r := newRig(t, 4)
	r.requireContent()
	r.toDevice()
	r.damage(3)
	r.machine.Once(fake.Flash, "ReadAt", func() error {
		r.resize(2 * block.Size)
		r.locked(func() { r.place.Remove(r.blocks, block.Onward(2)) })
		return nil
	})
	got, err := r.read()
	require.NoError(t, err)
	require.Equal(t, r.content[:2*block.Size], got)
}

func TestErrorsOfBackingAndOfTheSourceReachTheCaller(t *testing.T) {
	r := newRig(t, 2)
	r.machine.Once(fake.Backing, "ReadAt", func() error { return syscall.EIO })
	_, err := r.read()
	require.ErrorIs(t, err, syscall.EIO)
	require.True(t, r.r.Idle())
	r.requireContent()
	r.view.Err = syscall.ESTALE
	r.locked(func() { r.place.Show(r.blocks, placement.Hidden) })
	_, err = r.read()
	require.ErrorIs(t, err, syscall.ESTALE, "although all is cached")
}

func TestPeekLeavesNoTraceAndWarmFetchesOnlyWhatIsMissing(t *testing.T) {
	r, p := newRig(t, 3), make([]byte, 3*block.Size)
	r.write(1)
	require.NoError(t, r.Peek(0, p))
	require.Equal(t, r.content, p)
	require.Equal(t, 1, r.blocks.Len())
	require.NoError(t, r.Warm(0, p))
	require.Equal(t, 3, r.blocks.Len())
	require.Equal(t, Counters{BackingBytes: 4 * block.Size}, r.r.Totals())
	require.Zero(t, r.totals().Hits)
}
