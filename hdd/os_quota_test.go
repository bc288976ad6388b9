package hdd

import (
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestSpaceIsTakenWithoutRootsWaiver(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	effective := func() uint32 {
		var caps threadCaps
		require.NoError(t, unix.Capget(capsHeader(), &caps[0]))
		return caps[0].Effective
	}
	before := effective()
	require.ErrorIs(t, withinQuotas(func() error {
		require.Equal(t, before&^quotaWaiver, effective())
		return os.ErrClosed
	}), os.ErrClosed)
	require.Equal(t, before, effective())
}

func TestWhatAQuotaLeaves(t *testing.T) {
	now := time.Unix(100, 0)
	for q, want := range map[diskQuota]int64{
		{usedBytes: 5}:                -1,
		{hardKiB: 2, usedBytes: 48}:   2000,
		{hardKiB: 2, usedBytes: 4000}: 0,
		{hardKiB: 4, softKiB: 1, usedBytes: 2096, graceEnd: 101}: 2000,
		{hardKiB: 4, softKiB: 1, usedBytes: 2096, graceEnd: 99}:  0,
	} {
		require.Equal(t, want, q.left(now), "%+v", q)
	}
}
