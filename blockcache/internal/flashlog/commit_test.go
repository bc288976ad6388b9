package flashlog

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
)

func TestAContainerIsFreedByTheCommitThatReleasesIt(t *testing.T) {
	r := newRig(t)
	first, second := r.sealedPage(1).Container, r.sealedPage(2).Container
	free := r.Space.Free()
	r.release(first)
	r.machine.Once(fake.Flash, "Sync", func() error {
		assert.Equal(t, free, r.Space.Free())
		r.release(second)
		return nil
	})
	r.commit()
	require.Equal(t, free+1, r.Space.Free(), "the second was released after the snapshot")

	r.machine.Once(fake.Flash, "Sync", func() error { return syscall.EIO })
	require.Error(t, r.tryCommit())
	require.Equal(t, free+1, r.Space.Free())
}

func TestATornCommitDoesNotCount(t *testing.T) {
	r := newRig(t)
	id, record := r.newFile(), r.NewID()
	// Each commit moves the file's one live block on, and says so in a record in another container.
	var live Pages
	change := func(b block.No) {
		r.Lock()
		defer r.Unlock()
		if b > 0 {
			r.SetPage(live.Container, live.First, Dead)
		}
		live = r.appendPage(policy.Key{File: id, Block: b}, pageOf(7))
		r.SetPage(live.Container, live.First, Dirty)
		r.Users.Put(record, []byte{byte(b)})
	}
	found := func(image *fake.Machine) block.No {
		after := load(t, image)
		b := block.No(after.records()[record][0])
		require.Equal(t, map[block.No]PageState{b: Dirty}, after.restored)
		return b
	}
	change(0)
	r.commit()
	change(1)
	var unsynced *fake.Machine
	r.machine.Once(fake.Flash, "Sync", func() error { unsynced = r.machine.Kill(); return nil })
	r.commit()

	require.EqualValues(t, 1, found(r.machine.PowerCut(0)))
	require.EqualValues(t, 1, found(unsynced))
	require.EqualValues(t, 0, found(unsynced.PowerCut(0)))
	for seed := range uint64(30) {
		found(unsynced.PowerCut(seed))
	}
	for name, slot := range map[string]int64{"block": int64(live.Slot()), "header": int64(live.Slot()) - 1} {
		torn := unsynced.Kill()
		torn.FlipBit((flashdev.Labels+slot)*block.Size + 20)
		require.EqualValues(t, 0, found(torn), name)
	}
}

func TestACommitFindsRoomWhereBlocksFindNone(t *testing.T) {
	r, data := newRig(t), pageOf(1)
	id, reserve := r.newFile(), r.Space.Reserves.Commit
	r.Lock()
	appended := 0
	for ; ; appended++ {
		k, page := r.Append(1, Block{Key: policy.Key{File: id, Block: block.No(appended)}, Data: data, Sum: format.Checksum(data)}, reserve)
		if k == nil {
			break
		}
		r.SetPage(k, page, Dirty)
	}
	require.Equal(t, reserve, r.Space.Free())
	require.False(t, r.TakesBlocks())
	for !r.Crowded() {
		r.Users.Put(r.NewID(), data[:1000])
	}
	r.Users.Put(r.NewID(), make([]byte, r.Users.MaxBytes()))
	r.Unlock()

	done, err := r.Commit(r.Open(), reserve+1)
	require.NoError(t, err)
	require.False(t, done, "it gives up below its floor")
	r.commit()
	require.False(t, r.Crowded())
	after := r.afterPowerCut(0)
	require.Len(t, after.restored, appended)
	require.Equal(t, r.records(), after.records())
}

func TestTheMarkIsOnFlashOnlyWhileNothingIsOwed(t *testing.T) {
	r := newRig(t)
	marked := func(image *fake.Machine) bool {
		labels, err := ReadLabels(image.Store())
		require.NoError(t, err)
		return labels.Settled()
	}
	id := r.NewID()
	r.put(id, "owed")
	r.Users.Put(id, nil)
	require.True(t, r.Settle())
	require.False(t, r.Settle())
	r.WriteMark()
	require.False(t, marked(r.machine.Kill()), "the commit that owes nothing is not durable")
	r.commit()
	r.WriteMark()
	require.True(t, marked(r.machine.Kill()))
	require.NoError(t, r.Flash.Device.Sync())

	r.Users.Touch()
	r.machine.SetHook(func(c fake.Call) error {
		if c.Off >= flashdev.Labels*block.Size {
			assert.False(t, marked(r.machine.PowerCut(0)), "the mark is erased durably before the commit is written")
		}
		return nil
	})
	r.put(id, "owed again")
	require.False(t, marked(r.machine.PowerCut(0)))
	r.WriteMark()
	require.False(t, marked(r.machine.Kill()))
}

func TestNothingIsQueuedOrWrittenAfterAFailure(t *testing.T) {
	for _, op := range []string{"WriteAt", "Sync"} {
		r, failures := newRig(t), 0
		r.OnFailure = func(error) { failures++ }
		r.put(r.NewID(), "durable")
		durable := r.Durable()
		r.machine.Once(fake.Flash, op, func() error { return syscall.ENOSPC })
		r.Users.Put(r.NewID(), []byte("lost"))
		err := r.tryCommit()
		require.ErrorIs(t, err, syscall.EIO)
		require.NotErrorIs(t, err, syscall.ENOSPC)

		r.machine.SetHook(func(c fake.Call) error { t.Errorf("%s after a failed %s", c.Op, op); return nil })
		r.Users.Put(r.NewID(), []byte("too late"))
		require.Empty(t, r.objects.queued)
		require.Equal(t, err, r.tryCommit())
		require.Equal(t, err, r.Finish(true))
		require.Equal(t, err, r.LockAndFail(ErrFull))
		r.Attest()
		r.WriteMark()
		require.False(t, r.Settle() || r.TakesBlocks())
		require.Equal(t, durable, r.Durable())
		require.Equal(t, 1, failures)
	}
}

func TestNoIOHappensUnderTheLock(t *testing.T) {
	r, calls := newRig(t), 0
	r.machine.SetHook(func(c fake.Call) error {
		if calls++; r.TryLock() {
			r.Unlock()
		} else {
			t.Errorf("%s at %d under the lock", c.Op, c.Off)
		}
		return nil
	})
	r.sealedPage(1)
	r.Attest()
	r.Settle()
	r.WriteMark()
	r.Users.Touch()
	r.put(r.NewID(), "erases the mark")
	require.NoError(t, r.Finish(false))
	require.Positive(t, calls)
}

func TestTendCommitsAfterTheDelayAttestsAndThenSleeps(t *testing.T) {
	r := newRig(t)
	tend := func() time.Time {
		next, err := r.Tend(func() bool { return false }, func(format.CommitNo) error { return r.tryCommit() })
		require.NoError(t, err)
		return next
	}
	r.Users.Put(r.NewID(), []byte("text"))
	require.Len(t, r.Busy, 1)
	n := r.Open()
	require.NotZero(t, tend())
	require.Less(t, r.Durable(), n)
	r.machine.Advance(CommitDelay)
	tend()
	require.Equal(t, n, r.Durable())
	r.machine.Advance(attestDelay)
	tend()
	require.Equal(t, n, r.afterPowerCut(0).Labels.synced)
	require.Zero(t, tend())
}
