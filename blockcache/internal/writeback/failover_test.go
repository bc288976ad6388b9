package writeback

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// failedRig has a file whose dirty block was durable on flash when the SSD failed.
func failedRig(t *testing.T) (*rig, *File) {
	r := newRig(t)
	f := r.seed("f", noise(1, 1))
	r.write(f, 0, noise(2, 1))
	r.barrier(f)
	require.ErrorIs(t, r.log.LockAndFail(syscall.EROFS), syscall.EIO)
	require.Equal(t, lifecycle.Degraded, r.cfg.Life.Phase())
	return r, f
}

func TestAnSSDThatStillTakesLabelsIsVoidedInPlace(t *testing.T) {
	r, _ := failedRig(t)
	require.NoError(t, r.LeaveLog())
	require.Equal(t, voided, r.failover.reached)
	require.Empty(t, r.revoked)
	require.Equal(t, noise(2, 1), r.onDisk("f"))
	require.Empty(t, load(t, r.machine.PowerCut(0)).Recovered())
}

func TestTheRetreatKeepsTheLogsDataUntilBackingHasIt(t *testing.T) {
	r, f := failedRig(t)
	requireReached := func(want retreat, revoked ...string) {
		t.Helper()
		require.NoError(t, r.LeaveLog())
		require.Equal(t, want, r.failover.reached)
		require.Equal(t, revoked, r.revoked)
	}
	r.failAll(fake.Flash, fake.Backing)
	r.refusal = syscall.ENOSPC
	requireReached(dataLeft)
	r.refusal = nil
	requireReached(recordsRevoked, "records")
	requireReached(recordsRevoked, "records")

	r.failAll(fake.Flash)
	require.NoError(t, f.WriteBack())
	r.refusal = syscall.ENOSPC
	requireReached(recordsRevoked, "records")
	r.refusal = nil
	requireReached(recordsRevoked, "records") // an SSD that has just refused is left alone
	r.machine.Advance(maxRetryDelay)
	requireReached(voided, "records", "log")
	require.Equal(t, noise(2, 1), r.onDisk("f"))
}

func TestAFileIsRevokedBeforeItChangesWhileTheLogMayReplayIt(t *testing.T) {
	r := newRig(t)
	f := r.seed("f", noise(1, 1))
	r.write(f, 0, noise(2, 1))
	// The SSD fails after it has announced the round, and nothing can be revoked.
	r.machine.Once(fake.Backing, "Sync", func() error { r.failAll(fake.Flash); return nil })
	r.refusal = syscall.ENOSPC
	require.NoError(t, f.Flush())
	_, err := f.Write(noise(3, 1), 0, 0)
	require.ErrorIs(t, err, syscall.EIO)
	require.Equal(t, noise(2, 1), r.read(f))

	r.refusal = nil
	r.write(f, 0, noise(3, 1))
	require.Equal(t, []string{fmt.Sprint("file ", f.blocks.ID())}, r.revoked)
	r.barrier(f)
	require.Equal(t, noise(3, 1), r.onDisk("f"))
}

func TestAFailureDuringRecoveryIsAnErrorAndNoRetreat(t *testing.T) {
	r := newRig(t)
	r.cfg.Life = new(lifecycle.State)
	r.cfg.Life.Enter(lifecycle.Recovering)
	r.failAll(fake.Flash)
	require.ErrorIs(t, r.Await(r.Apply(Tx{Records: []Record{{r.log.NewID(), []byte("text")}}})), syscall.EIO)
	require.Zero(t, r.failover.reached)
	require.Empty(t, r.revoked)
}
