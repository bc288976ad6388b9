package blockcache

import (
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
)

// The log still has the first round's dirty block, which a replay would put into the emptied file.
func TestTruncationReachesTheLogBeforeBacking(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	f := b.seed("f", blocksOf(1, 4))
	b.write("f", blocksOf(2, 1), 3)
	b.barrier("f")
	synced := b.read("f")
	require.NoError(t, f.Truncate(0, 0))
	b.drain()
	if got := b.afterPowerCut(0).read("f"); len(got) > 0 {
		requireSame(t, synced, got)
	}
}

// Recovery would empty the file once more, and the SSD may die before it has filled it again.
func TestABarrierLeavesNoTruncationToReplay(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	require.NoError(t, b.seed("f", blocksOf(1, 4)).Truncate(0, 0))
	b.write("f", blocksOf(2, 3), 0)
	b.barrier("f")

	after := b.afterPowerCut(0)
	after.machine.Once(fake.Backing, "WriteAt", func() error {
		requireSame(t, blocksOf(2, 3), after.onBacking("f"))
		return nil
	})
	after.drain()
	requireSame(t, blocksOf(2, 3), after.onBacking("f"))
}

func TestABarrierThatSyncsNothingStillReportsLostWrites(t *testing.T) {
	for name, writes := range map[string]WritePolicy{"deleted": Flush, "unsafe": Unsafe} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, configFor(t, "lru", writes))
			f := b.seed("f", nil)
			_, err := f.Write(blocksOf(1, 2), 0, Direct)
			require.NoError(t, err)
			f.SyncFailed(syscall.EIO)
			if writes != Unsafe {
				b.Orphan(f)
			}
			_, err = f.Barrier(Everything)
			require.ErrorIs(t, err, syscall.EIO)
			f.AcceptLoss()
			b.barrier("f")
		})
	}
}

func TestAFailedDirectChangeKeepsTheTimeThatBackingIsOwed(t *testing.T) {
	for op, change := range map[string]func(*File) error{
		"Allocate": func(f *File) error { return f.Allocate(0, 0, 1<<20, 0) },
		"SetTimes": (*File).SetTimesToNow,
	} {
		t.Run(op, func(t *testing.T) {
			b := newBench(t, configFor(t, "lru", Persist))
			f := b.seed("f", blocksOf(1, 4))
			b.machine.Advance(time.Hour)
			b.write("f", blocksOf(2, 1), 0)
			b.barrier("f")
			synced := mtimeOf(f)
			b.machine.Once(fake.Backing, op, func() error { return syscall.ENOSPC })
			require.ErrorIs(t, change(f), syscall.ENOSPC)
			b.drain()
			_, attr := b.backing("f")
			require.Equal(t, synced, attr.Mtime)
		})
	}
}

// Both barriers arrive while a commit that lacks their writes is in flight.
func TestBarriersDuringACommitWaitForTheNextAndShareIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, configFor(t, "lru", Persist))
		names := []string{"a", "b"}
		files := []*File{b.seed("a", nil), b.seed("b", nil)}
		b.write("a", blocksOf(1, 1), 0)
		var syncs atomic.Int32
		results := make(chan error, len(files))
		b.machine.SetHook(func(call fake.Call) error {
			if call.Effect != fake.Syncs || syncs.Add(1) > 1 {
				return nil
			}
			for i, f := range files {
				b.write(names[i], blocksOf(2, 1), 0)
				go func() {
					_, err := f.Barrier(Everything)
					results <- err
				}()
			}
			synctest.Wait()
			return nil
		})
		b.barrier("a")
		for range files {
			require.NoError(t, <-results)
		}
		require.EqualValues(t, 2, syncs.Load())
		after := b.afterPowerCut(0)
		for _, name := range names {
			requireSame(t, blocksOf(2, 1), after.read(name))
		}
	})
}

func TestAVictimIsNotFreeUntilItsCommitIsDurable(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("f", nil)
	b.write("f", blocksOf(1, 2*b.layout().Pages), 0)
	b.barrier("f")
	victim := b.homeOf("f", 0)
	_, err := b.empty(victim)
	require.NoError(t, err)
	var images []*fake.Machine
	// Other writers may fill every container that is on offer, and the SSD may keep just their writes.
	overwriteAndCut := func() error {
		image := b.machine.PowerCut(0)
		// Every container that is not in use is on offer, except for a victim that waits for its commit.
		space := &b.log.Space
		victimOnOffer := space.Free() == b.layout().Containers-len(space.Used())
		for id := range flashdev.Container(b.layout().Containers) {
			if k := space.Container(id); k.State() == format.Free && (k != victim || victimOnOffer) {
				require.NoError(t, image.Store().WriteAt(blocksOf(9, b.layout().Pages), storeOffset(space.SlotOf(k, 0))))
			}
		}
		images = append(images, image)
		return image.Store().Sync()
	}
	require.NoError(t, overwriteAndCut())
	b.machine.Once(fake.Flash, "Sync", overwriteAndCut)
	require.NoError(t, b.Commit())
	require.Len(t, images, 2, "before the commit, and while it is under way")
	for _, image := range images {
		requireSame(t, blocksOf(1, 2*b.layout().Pages), mountBench(t, image, b.cfg).read("f"))
	}
}

// With write-back far behind, every sealed container ends up full of dirty blocks, and all the slack is in open buckets.
func TestReclaimFallsBackOnOpenBuckets(t *testing.T) {
	cfg := configFor(t, "wlfc", Persist)
	layout, err := LayoutForBytes(minBytes, cfg.Policy)
	require.NoError(t, err)
	r, err := NewReplay(cfg, layout, nil)
	require.NoError(t, err)
	random := rand.New(rand.NewPCG(6, 1))
	for range 2000 {
		e := Event{Op: OpWrite, File: policy.FileID(1 + random.IntN(4))}
		e.Length = int64(1+random.IntN(1<<(3*random.IntN(3)))) * block.Size
		e.Offset = int64(random.IntN(random.IntN(layout.Capacity/4)+1)) * block.Size
		if random.IntN(3) == 0 {
			e.Op = OpRead
		}
		require.NoError(t, r.player.Play(e.inner()))
		if random.IntN(100) == 0 {
			require.NoError(t, r.files.AwaitAll())
		}
		if random.IntN(200) == 0 {
			_, err := r.files.RunDue()
			require.NoError(t, err)
		}
		require.NoError(t, r.log.Err())
	}
}
