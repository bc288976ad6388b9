package volume_test

import (
	"bytes"
	"errors"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

func TestAnEarlyFsyncCoversANameThatAKilledMountLeftUnsynced(t *testing.T) {
	m := warmCache(t, []byte("old"))
	cfg := blockcache.Config{WritePolicy: blockcache.Around, Manual: true}
	v := openLarge(t, m, cfg)
	awaitLoaded(t, v)
	_, _, err := v.Create(v.Root(), "made", 0o644, volume.Caller{})
	require.NoError(t, err)

	m = m.Kill()
	v = openLarge(t, m, cfg)
	require.NoError(t, v.Sync(overwrite(t, v, "made", "new")))
	require.True(t, v.Stats().Loading)
	requireLoaded(t, m.PowerCut(0), "made", "new")
}

func TestADeletedFileKeepsItsMtimeThroughTheTakeOver(t *testing.T) {
	v := openLoadingBehind(t, warmCache(t, []byte("old")))
	n := overwrite(t, v, "changed", "new")
	require.NoError(t, v.Unlink(v.Root(), "changed"))
	before, err := v.GetAttr(n)
	require.NoError(t, err)
	awaitLoaded(t, v)
	after, err := v.GetAttr(n)
	require.NoError(t, err)
	require.Equal(t, before.Mtime, after.Mtime)
}

// On exFAT every change waits for the cache, so a load that gave up would leave the mount unable to write.
func TestATakeOverIsRetriedAfterAPassingErrorOfBacking(t *testing.T) {
	m := fake.New(fake.Options{Personality: fake.ExFAT})
	require.NoError(t, m.WriteFile("changed", []byte("old")))
	require.NoError(t, openLoadingBehind(t, m).Close(nil))
	// The mount syncs backing, then the loader does, and then recovery.
	const inRecovery = 3
	var syncs atomic.Int32
	m.SetHook(func(call fake.Call) error {
		if call.Op == "SyncAll" && syncs.Add(1) == inRecovery {
			return syscall.ENOSPC
		}
		return nil
	})
	v := openLarge(t, m, blockcache.Config{WritePolicy: blockcache.Persist})
	overwrite(t, v, "changed", "new")
	require.Greater(t, syncs.Load(), int32(inRecovery))
	require.Equal(t, "ok", v.Stats().Health)
	require.NoError(t, v.Close(nil))
	requireLoaded(t, m.PowerCut(0), "changed", "new")
}

func TestCallsThatNeedTheCacheDoNotWaitForEverAfterBackingLostAWrite(t *testing.T) {
	m := warmCache(t, []byte("old"))
	v := openLoadingBehind(t, m)
	changed := overwrite(t, v, "changed", "new")
	m.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
	require.ErrorIs(t, v.Sync(changed), syscall.EIO)
	require.NoError(t, v.Sync(overwrite(t, v, "changed", "new")))

	require.ErrorContains(t, v.Flush(t.Context(), v.Root(), nil), "mount again")
	require.False(t, v.Stats().Loading)
	require.NoError(t, v.Sync(overwrite(t, v, "same", "too")))
	require.NoError(t, v.Close(nil))
	requireLoaded(t, m.PowerCut(0), "changed", "new")
	requireLoaded(t, m.PowerCut(0), "same", "too")
}

func TestAnEarlyWriteToARemovedFileLeavesNoOldBlocksUnderItsName(t *testing.T) {
	old := bytes.Repeat([]byte{1}, 3*4096)
	m := warmCache(t, old)
	v := openLoadingBehind(t, m)
	n, _ := readWhole(t, v, "changed")
	require.NoError(t, v.Unlink(v.Root(), "changed"))
	_, err := v.WriteKeepingTimes(n, bytes.Repeat([]byte{2}, len(old)), 0)
	require.NoError(t, err)
	require.True(t, v.Stats().Loading)
	for seed := range uint64(50) {
		after := m.PowerCut(seed)
		if inBacking, err := after.ReadFile("changed"); !errors.Is(err, syscall.ENOENT) {
			require.NoError(t, err)
			requireLoaded(t, after, "changed", string(inBacking))
		}
	}
}

func TestAFileThatHadNoKnownNameAtTheTakeOverIsListedUnderANewOne(t *testing.T) {
	m := warmCache(t, []byte("old"))
	root := m.Outsider().Root()
	require.NoError(t, root.Link("same", root, "unmet"))
	v, err := volume.Open(volume.Options{
		Disk: m.Disk(), Store: m.Store(), CacheSize: 4 << 20, LoadBehindBytes: 1, Revalidate: -1,
		Cache: blockcache.Config{Now: m.Now, Manual: true},
	})
	require.NoError(t, err)
	readWhole(t, v, "same")
	require.NoError(t, v.Unlink(v.Root(), "same"))
	require.True(t, v.Stats().Loading)
	awaitLoaded(t, v)
	_, err = v.List(v.Root())
	require.NoError(t, err)
	require.NoError(t, v.Rename(v.Root(), "unmet", v.Root(), "moved", 0))
	entries, err := v.List(v.Root())
	require.NoError(t, err)
	require.Len(t, entries, 2)
}
