package blockcache

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/policy"
)

// The smallest cache, with dirty data at its limit, pins, and a commit every few writes, is reclaim's hardest case.
func TestReclaimKeepsUpUnderEveryPolicy(t *testing.T) {
	for _, name := range policy.Names() {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, configFor(t, name, Persist))
			pinned := b.seed("pinned", blocksOf(7, b.layout.Capacity/2))
			pinned.SetPinned(true)
			require.NoError(t, pinned.Warm(context.Background(), func(int64) {}))
			want := blocksOf(0, 2000)
			b.seed("f", want)
			random := rand.New(rand.NewPCG(1, 1))
			p := make([]byte, blockSize)
			for i := range 4000 {
				block := random.IntN(random.IntN(2000) + 1)
				if i%2 == 0 {
					_, err := b.file("f").Read(p, int64(block)*blockSize)
					require.NoError(t, err)
					requireSame(t, pageOf(want, block), p)
					continue
				}
				copy(pageOf(want, block), blocksOf(byte(i), 1))
				b.write("f", pageOf(want, block), block)
				if i%8 == 1 {
					require.NoError(t, b.Commit())
				}
			}
			b.barrier("f")
			require.NoError(t, b.Stats().Failure)
			require.EqualValues(t, b.layout.Capacity/2*blockSize, pinned.Counters().CachedBytes)
			requireSame(t, want, b.afterPowerCut(1).read("f"))
		})
	}
}

// Busy writers leave one dead container after another. Each is progress, even while the policy is over its capacity.
func TestFreeingADeadContainerCountsAsProgress(t *testing.T) {
	b := newBench(t, configFor(t, "auto", Persist))
	b.warm("f", 100)
	b.seed("churn", nil)
	for !b.short() {
		b.write("churn", blocksOf(1, 1), 0)
	}
	b.policyCapacity = b.keptBlocks
	require.True(t, b.overfull())
	dead := b.costs.cheapest()
	require.Zero(t, dead.liveCount)
	b.costs.remove(dead)
	gained, err := b.empty(dead, false)
	require.NoError(t, err)
	require.True(t, gained)
}

func TestErasesStayLevel(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Through))
	b.seed("f", nil)
	for i := range 200 {
		b.write("f", blocksOf(byte(i), 100), 0)
	}
	counts := b.dev.EraseCounts()
	for _, n := range counts {
		require.InDelta(t, counts[0], n, 2)
	}
	require.Greater(t, counts[0], uint32(10))
	require.NoError(t, b.Close(false))
	for i, n := range mountBench(t, b.machine.Kill(), b.cfg).dev.EraseCounts() {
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
	require.NotZero(t, slices.Min(b.dev.EraseCounts()))
	require.EqualValues(t, 300*blockSize, b.file("cold").Counters().CachedBytes)
}

func TestTombstonesAreSweptAndNothingComesBack(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("cold", blocksOf(1, 100))
	b.read("cold")
	long := blocksOf('x', 2)
	kept := Note{b.NewNoteID(), long}
	b.PutNotes(nil, kept)
	for i := range 3000 {
		id := b.NewNoteID()
		b.PutNotes(nil, Note{id, fmt.Append(nil, "note ", i)})
		require.NoError(t, b.Step())
		b.PutNotes(nil, Note{ID: id})
	}
	require.NoError(t, b.Step())
	require.Less(t, len(b.notes), 300)
	after := b.afterPowerCut(0)
	require.Equal(t, []Note{kept}, after.Notes())
	require.EqualValues(t, 100*blockSize, after.Stats().CachedBytes)
}

func TestManyCrashesInARowDoNotFillTheSuperblock(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("f", nil)
	for i := range maxVoids + 10 {
		b.write("f", blocksOf(byte(i), 1), 0)
		b.barrier("f")
		b = b.afterPowerCut(uint64(i))
		requireSame(t, blocksOf(byte(i), 1), b.read("f"))
	}
}

func TestWearBudgetHoldsAdmissionsButNotDirtyData(t *testing.T) {
	cfg := configFor(t, "lru", Persist)
	const pagesPerSecond, seconds = 100, 30
	cfg.WearBudget = pagesPerSecond * 86400 / (minBytes / blockSize)
	b := newBench(t, cfg)
	f := b.seed("f", blocksOf(1, 5000))
	p := make([]byte, blockSize)
	for i := range 10 * pagesPerSecond * seconds {
		b.machine.Advance(time.Second / 10 / pagesPerSecond)
		_, err := f.Read(p, int64(i%5000)*blockSize)
		require.NoError(t, err)
	}
	require.InEpsilon(t, pagesPerSecond*seconds, b.Stats().FlashWriteBytes/blockSize, 0.05)
	b.write("f", blocksOf(2, 200), 0)
	require.EqualValues(t, 200*blockSize, b.Stats().DirtyBytes)
}

func TestATombstoneAtTheHorizonMayLieInAFreeContainer(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	put := func(id NoteID, text []byte) { require.NoError(t, b.Await(b.PutNotes(nil, Note{id, text}))) }
	dead, filler := b.NewNoteID(), b.NewNoteID()
	put(dead, []byte("text"))

	// The note dies in the first commit of a sweep that takes several.
	b.sweep = &sweep{start: b.open}
	put(dead, nil)
	home := b.notes[noteKey{id: dead}].home
	for b.sweep != nil {
		b.advanceSweep()
		require.NoError(t, b.Commit())
	}
	for home.state != stateSealed {
		put(filler, []byte("text"))
	}
	b.costs.remove(home)
	_, err := b.empty(home, false)
	require.NoError(t, err)
	require.NoError(t, b.Commit())

	after, err := Load(b.machine.PowerCut(0).Store(), b.cfg)
	require.NoError(t, err)
	require.NoError(t, after.Damage())
	require.Len(t, after.Notes(), 1)
}
