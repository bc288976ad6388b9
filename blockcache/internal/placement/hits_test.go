package placement

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/policy"
)

// spy lists the hits and misses that a policy is told of.
type spy struct {
	policy.Policy
	heard []policy.Key
}

func (s *spy) Hit(req policy.Request) {
	s.heard = append(s.heard, req.Key)
	s.Policy.Hit(req)
}

func (s *spy) Miss(req policy.Request) bool {
	s.heard = append(s.heard, req.Key)
	return s.Policy.Miss(req)
}

// spiedRig has a file of four cached blocks.
func spiedRig(t *testing.T, adjust ...func(*Config)) (*rig, *File, *spy) {
	r := newRig(t, "lru", adjust...)
	f, s := r.newFile(), &spy{Policy: r.policy}
	r.store(f, first(4), Always)
	r.policy = s
	return r, f, s
}

func (r *rig) hit(f *File, blocks block.Range) bool {
	_, _, ok := r.Hit(f, blocks, nil)
	return ok
}

// hitBesideTheLock runs hits on another goroutine. The caller holds the lock. The time-out only ends a test that has failed.
func (r *rig) hitBesideTheLock(f *File, blocks block.Range, count int) {
	done := make(chan bool, 1)
	go func() {
		all := true
		for range count {
			all = r.hit(f, blocks) && all
		}
		done <- all
	}()
	select {
	case all := <-done:
		require.True(r.t, all)
	case <-time.After(30 * time.Second):
		r.t.Fatal("a hit waits for the placement's lock")
	}
}

func TestHitsGoOnWhileTheLockIsHeldAndAreAllCounted(t *testing.T) {
	r, f, s := spiedRig(t)
	const count = maxBatchHits + 2*batchHits
	r.locked(func() {
		r.hitBesideTheLock(f, first(2), count)
		require.Empty(t, s.heard)
	})
	r.locked(func() {
		hits, _ := f.Counts()
		require.EqualValues(t, 2*count, hits)
		require.EqualValues(t, 2*count, r.totals.Hits)
		require.Len(t, s.heard, 2*maxBatchHits)
	})
	r.hit(f, first(1))
	r.locked(func() { require.EqualValues(t, 2*count+1, r.totals.Hits, "the overflow is counted once") })
}

func TestThePolicyHearsOfHitsInOrderBeforeItsNextDecision(t *testing.T) {
	r, f, s := spiedRig(t, func(cfg *Config) { cfg.Capacity = 5 })
	g := r.newFile()
	r.store(g, first(1), Always)
	r.hit(f, block.Only(3))
	r.hit(g, block.Only(0))
	r.hit(f, first(2))
	require.Empty(t, s.heard)

	r.store(g, block.Only(1), IfWanted)
	require.Equal(t, []policy.Key{{File: f.id, Block: 3}, {File: f.id}, {File: f.id, Block: 1}, {File: g.id}, {File: g.id, Block: 1}}, s.heard)
	require.True(t, f.Has(0))
	require.False(t, f.Has(2), "the one block without a hit is evicted")
}

func TestAFullBatchIsHeardWithoutAnotherCaller(t *testing.T) {
	r, f, s := spiedRig(t)
	for range batchHits {
		require.Empty(t, s.heard)
		r.hit(f, first(1))
	}
	require.Len(t, s.heard, batchHits)

	// So are as many files with one hit each.
	files := make([]*File, batchHits)
	for i := range files {
		files[i] = r.newFile()
		r.store(files[i], first(1), Always)
	}
	s.heard = nil
	for _, f := range files {
		require.Empty(t, s.heard)
		r.hit(f, first(1))
	}
	require.Len(t, s.heard, batchHits)
}

func TestAHitOfABlockThatHasLeftIsOnlyCounted(t *testing.T) {
	r, f, s := spiedRig(t)
	closed := r.newFile()
	r.store(closed, first(1), Always)
	r.locked(func() {
		r.hitBesideTheLock(f, first(2), 1)
		r.hitBesideTheLock(closed, first(1), 1)
		r.Remove(f, block.Only(0))
		r.Remove(closed, block.All)
		closed.Deactivate()
		r.Forget(closed)
	})
	r.locked(func() {
		require.EqualValues(t, 3, r.totals.Hits)
		require.Equal(t, []policy.Key{{File: f.id, Block: 1}}, s.heard)
	})
}

func TestARangeWithAGapIsNoHit(t *testing.T) {
	r, f, s := spiedRig(t)
	r.locked(func() { r.Remove(f, block.Only(2)) })
	require.False(t, r.hit(f, first(4)))
	r.locked(func() { require.Zero(t, r.totals.Hits) })
	require.Empty(t, s.heard)
}

func TestHitsSeeAWholeTransactionOrNoneOfIt(t *testing.T) {
	r, f, _ := spiedRig(t)
	other := r.newFile()
	r.store(other, first(1), Always)
	r.locked(func() {
		r.Show(f, 3*block.Size)
		r.Show(f, block.Size+1)
		require.False(t, r.hit(f, first(1)))
		require.False(t, r.hit(f, block.Only(9)), "not even the file's end is known")
		require.True(t, r.hit(other, first(1)))
	})
	pieces, size, ok := r.Hit(f, first(9), nil)
	require.True(t, ok)
	require.EqualValues(t, block.Size+1, size)
	require.Len(t, pieces, 1)
	require.Equal(t, 2, pieces[0].Count)

	r.locked(func() { r.Show(f, Hidden) })
	require.False(t, r.hit(f, first(1)))
}

func TestWithEventsEveryHitIsHeardAtOnce(t *testing.T) {
	var events []event.Event
	r, f, s := spiedRig(t, func(cfg *Config) { cfg.Events = func(e event.Event) { events = append(events, e) } })
	r.hit(f, block.Only(3))
	require.Len(t, s.heard, 1)
	require.Equal(t, []event.Event{{Op: event.Read, File: f.id, Offset: 3 * block.Size, Length: block.Size, Size: fileSize}}, events)
}
