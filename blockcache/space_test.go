package blockcache

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/policy"
)

// The smallest cache, with dirty data at its limit, pins, and a commit every few writes, is reclaim's hardest case.
func TestReclaimKeepsUpUnderEveryPolicy(t *testing.T) {
	for _, name := range policy.Names() {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, configFor(t, name, Persist))
			pinned := b.seed("pinned", blocksOf(7, b.layout().Capacity/2))
			pinned.SetPinned(true)
			require.NoError(t, pinned.Warm(context.Background(), func(int64) {}))
			want := blocksOf(0, 2000)
			b.seed("f", want)
			random := rand.New(rand.NewPCG(1, 1))
			p := make([]byte, block.Size)
			for i := range 4000 {
				at := random.IntN(random.IntN(2000) + 1)
				if i%2 == 0 {
					_, err := b.file("f").Read(p, int64(at)*block.Size)
					require.NoError(t, err)
					requireSame(t, block.Page(want, at), p)
					continue
				}
				copy(block.Page(want, at), blocksOf(byte(i), 1))
				b.write("f", block.Page(want, at), at)
				if i%8 == 1 {
					require.NoError(t, b.Commit())
				}
			}
			b.barrier("f")
			require.NoError(t, b.Stats().Failure)
			require.EqualValues(t, b.layout().Capacity/2*block.Size, pinned.Counters().CachedBytes)
			requireSame(t, want, b.afterPowerCut(1).read("f"))
		})
	}
}

func TestErasesStayLevel(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Through))
	b.seed("f", nil)
	for i := range 200 {
		b.write("f", blocksOf(byte(i), 100), 0)
	}
	counts := b.log.Flash.Device.EraseCounts()
	for _, n := range counts {
		require.InDelta(t, counts[0], n, 2)
	}
	require.Greater(t, counts[0], uint32(10))
	require.NoError(t, b.Close(false))
	for i, n := range mountBench(t, b.machine.Kill(), b.cfg).log.Flash.Device.EraseCounts() {
		require.Equal(t, counts[i], n, "the counts outlive the mount")
	}
}

func TestColdDataDoesNotSpareItsContainers(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Through))
	b.seed("cold", blocksOf(1, 300))
	b.read("cold")
	b.seed("f", nil)
	for range 700 {
		b.write("f", blocksOf(2, 100), 0)
	}
	require.NotZero(t, slices.Min(b.log.Flash.Device.EraseCounts()))
	require.EqualValues(t, 300*block.Size, b.file("cold").Counters().CachedBytes)
}

func TestTombstonesAreSweptAndNothingComesBack(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("cold", blocksOf(1, 100))
	b.read("cold")
	long := blocksOf('x', 2)
	kept := Note{b.NewID(), long}
	b.PutNotes(nil, kept)
	for i := range 3000 {
		id := b.NewID()
		b.PutNotes(nil, Note{id, fmt.Append(nil, "note ", i)})
		require.NoError(t, b.Step())
		b.PutNotes(nil, Note{ID: id})
	}
	require.NoError(t, b.Step())
	require.Less(t, b.log.Users.Parts(), 300)
	after := b.afterPowerCut(0)
	require.Equal(t, []Note{kept}, after.Notes())
	require.EqualValues(t, 100*block.Size, after.Stats().CachedBytes)
}

func TestManyCrashesInARowDoNotFillTheSuperblock(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("f", nil)
	for i := range format.MaxVoids + 10 {
		b.write("f", blocksOf(byte(i), 1), 0)
		b.barrier("f")
		b = b.afterPowerCut(uint64(i))
		requireSame(t, blocksOf(byte(i), 1), b.read("f"))
	}
}

func TestWearBudgetHoldsAdmissionsButNotDirtyData(t *testing.T) {
	cfg := configFor(t, "lru", Persist)
	const pagesPerSecond, seconds = 100, 30
	cfg.WearBudget = pagesPerSecond * 86400 / (minBytes / block.Size)
	b := newBench(t, cfg)
	f := b.seed("f", blocksOf(1, 5000))
	p := make([]byte, block.Size)
	for i := range 10 * pagesPerSecond * seconds {
		b.machine.Advance(time.Second / 10 / pagesPerSecond)
		_, err := f.Read(p, int64(i%5000)*block.Size)
		require.NoError(t, err)
	}
	require.InEpsilon(t, pagesPerSecond*seconds, b.Stats().FlashWriteBytes/block.Size, 0.05)
	b.write("f", blocksOf(2, 200), 0)
	require.EqualValues(t, 200*block.Size, b.Stats().DirtyBytes)
}
