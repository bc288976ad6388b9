package volume_test

import (
	"bytes"
	"context"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
	"github.com/hybridfs/hybridfs/policy"
)

// openLoadingBehind loads only in StepLoad, and in the calls that need the cache.
func openLoadingBehind(t *testing.T, m *fake.Machine) *volume.Volume {
	return openLarge(t, m, blockcache.Config{WritePolicy: blockcache.Persist, Manual: true})
}

func openLarge(t *testing.T, m *fake.Machine, cfg blockcache.Config) *volume.Volume {
	cfg.WritebackDelay, cfg.Now = time.Hour, m.Now
	v, err := volume.Open(volume.Options{Disk: m.Disk(), Store: m.Store(), CacheSize: 4 << 20, LoadBehindBytes: 1, Cache: cfg})
	require.NoError(t, err)
	return v
}

func readWhole(t *testing.T, v *volume.Volume, name string) (*volume.Node, []byte) {
	n, attr, err := v.Lookup(v.Root(), name)
	require.NoError(t, err)
	p := make([]byte, attr.Size)
	_, err = v.Read(n, p, 0)
	require.NoError(t, err)
	return n, p
}

// warmCache returns a machine whose settled cache holds the files "same" and "changed".
func warmCache(t *testing.T, content []byte) *fake.Machine {
	m := fake.New(fake.Options{})
	require.NoError(t, m.WriteFile("same", content))
	require.NoError(t, m.WriteFile("changed", content))
	v := openLoadingBehind(t, m)
	require.NoError(t, v.Warm(context.Background(), v.Root(), nil))
	require.NoError(t, v.Close(nil))
	return m
}

// holdLoading blocks reads of containers until the result is sent the error to give them.
// All other calls meet the hooks.
func holdLoading(m *fake.Machine, hooks ...fake.Hook) chan<- error {
	release := make(chan error, 1)
	m.SetHook(func(call fake.Call) error {
		if call.Device != fake.Flash || call.Effect != fake.Reads || call.Off == 0 {
			for _, hook := range hooks {
				if err := hook(call); err != nil {
					return err
				}
			}
			return nil
		}
		err := <-release
		release <- err
		return err
	})
	return release
}

func TestReadsAreServedWhileTheCacheLoads(t *testing.T) {
	old, fresh := bytes.Repeat([]byte{1}, 8192), bytes.Repeat([]byte{2}, 8192)
	m := warmCache(t, old)
	release := holdLoading(m)
	v := openLarge(t, m, blockcache.Config{WritePolicy: blockcache.Persist})
	same, got := readWhole(t, v, "same")
	require.Equal(t, old, got)
	readWhole(t, v, "changed")
	require.NoError(t, m.WriteFile("changed", fresh))
	early, got := readWhole(t, v, "changed")
	require.Equal(t, fresh, got)
	require.True(t, v.Stats().Loading)
	require.Equal(t, "ok", v.Stats().Health)

	release <- nil
	awaitLoaded(t, v)
	_, got = readWhole(t, v, "same")
	require.Equal(t, old, got)
	require.Zero(t, v.Counters(same).ReadMisses, "a file that was already open finds its blocks")
	_, got = readWhole(t, v, "changed")
	require.Equal(t, fresh, got)
	v.Serve(volume.Kernel{KeepsCopies: true})
	require.True(t, v.CaughtUp(early, v.Drift(early)))
	require.Zero(t, v.Drift(early))
	require.NoError(t, m.WriteFile("changed", old))
	readWhole(t, v, "changed")
	require.True(t, v.Drift(early).Pages, "the count of outside changes goes on")
	require.NoError(t, v.Close(nil))
}

func TestACacheWithDirtyDataIsLoadedBeforeTheMount(t *testing.T) {
	m := warmCache(t, []byte("old"))
	v := openLoadingBehind(t, m)
	awaitLoaded(t, v)
	n, _ := readWhole(t, v, "same")
	_, err := v.Write(n, []byte("new"), 0)
	require.NoError(t, err)
	require.NoError(t, v.Sync(n))
	crashed := m.PowerCut(0)
	m.SetHook(func(call fake.Call) error {
		if call.Device == fake.Backing && call.Effect == fake.Writes {
			return syscall.EIO
		}
		return nil
	})
	require.Error(t, v.Close(nil))
	for _, after := range []*fake.Machine{crashed, m.Kill()} {
		v := openLoadingBehind(t, after)
		require.False(t, v.Stats().Loading)
		_, got := readWhole(t, v, "same")
		require.Equal(t, "new", string(got))
	}
}

func TestAFailedLoadLeavesTheMountWorkingOnBacking(t *testing.T) {
	m := warmCache(t, []byte("old"))
	release := holdLoading(m)
	v := openLoadingBehind(t, m)
	release <- syscall.EIO
	require.ErrorContains(t, v.Warm(t.Context(), v.Root(), nil), "cannot be loaded")
	require.Equal(t, "ssd failed", v.Stats().Health)
	overwrite(t, v, "changed", "new")
	require.NoError(t, v.Close(nil))
	requireLoaded(t, m.PowerCut(0), "changed", "new")
}

func overwrite(t *testing.T, v *volume.Volume, name, content string) *volume.Node {
	n, _ := readWhole(t, v, name)
	// Size and mtime stay, so only the ctime can tell the cache.
	_, err := v.WriteKeepingTimes(n, []byte(content), 0)
	require.NoError(t, err)
	return n
}

// awaitLoaded relies on a command that needs the cache.
func awaitLoaded(t *testing.T, v *volume.Volume) {
	require.NoError(t, v.Flush(t.Context(), v.Root(), nil))
	require.False(t, v.Stats().Loading)
}

func requireLoaded(t *testing.T, m *fake.Machine, name, want string) {
	t.Helper()
	v := openLoadingBehind(t, m)
	awaitLoaded(t, v)
	_, got := readWhole(t, v, name)
	require.Equal(t, want, string(got))
	require.NoError(t, v.Close(nil))
}

func TestChangesAreMadeWhileTheCacheLoads(t *testing.T) {
	m := warmCache(t, []byte("old"))
	release := holdLoading(m)
	v := openLoadingBehind(t, m)
	changed := overwrite(t, v, "changed", "new")
	require.NoError(t, v.SyncData(changed))
	requireLoaded(t, m.PowerCut(0), "changed", "new")
	made := map[string]*volume.Node{}
	for _, name := range []string{"made", "deleted"} {
		n, _, err := v.Create(v.Root(), name, 0o644, volume.Caller{})
		require.NoError(t, err)
		_, err = v.Write(n, []byte(name), 0)
		require.NoError(t, err)
		made[name] = n
	}
	require.NoError(t, v.Rename(v.Root(), "made", v.Root(), "moved", 0))
	require.NoError(t, v.Unlink(v.Root(), "deleted"))
	require.NoError(t, v.Sync(made["made"]))
	requireLoaded(t, m.PowerCut(0), "moved", "made")
	require.True(t, v.Stats().Loading)

	release <- nil
	awaitLoaded(t, v)
	_, got := readWhole(t, v, "changed")
	require.Equal(t, "new", string(got))
	for name, n := range made {
		_, err := v.Write(n, []byte("!"), int64(len(name)))
		require.NoError(t, err)
		require.NoError(t, v.Sync(n))
		got := make([]byte, 20)
		size, err := v.Read(n, got, 0)
		require.NoError(t, err)
		require.Equal(t, name+"!", string(got[:size]))
	}
	require.NotZero(t, v.Counters(made["made"]).DirtyBytes, "writes are absorbed again")
	requireLoaded(t, m.PowerCut(0), "moved", "made!")
	require.NoError(t, v.Close(nil))
	require.Zero(t, m.OpenHandles())
}

func TestAnEarlyWriteThatIsCutShortLeavesNoOldBlockTrusted(t *testing.T) {
	m := warmCache(t, []byte("old"))
	release := holdLoading(m)
	v := openLoadingBehind(t, m)
	overwrite(t, v, "changed", "new")
	for seed := range uint64(60) {
		after := m.PowerCut(seed)
		onDisk, err := after.ReadFile("changed")
		require.NoError(t, err)
		requireLoaded(t, after, "changed", string(onDisk))
	}
	release <- nil
	require.NoError(t, v.Close(nil))
}

func TestTheCacheDoesNotTakeOverWhileBackingOwesASync(t *testing.T) {
	m := warmCache(t, []byte("old"))
	v := openLoadingBehind(t, m)
	changed := overwrite(t, v, "changed", "new")
	m.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
	require.NoError(t, v.StepLoad())
	require.ErrorIs(t, v.StepLoad(), syscall.EIO)
	require.ErrorIs(t, v.Sync(changed), syscall.EIO, "the loss reaches the application")
	require.True(t, v.Stats().Loading)
	require.ErrorIs(t, v.Close(nil), volume.ErrLostWrites)
}

// The kernel may still hold the node of a file that was given up, beside that of its successor.
func TestARetiredInodeDoesNotShareItsSuccessorsFile(t *testing.T) {
	m := warmCache(t, []byte("old"))
	outside := m.Outsider().Root()
	// The unlink takes the name for the last, since the other is made only after its look.
	release := holdLoading(m, func(call fake.Call) error {
		if call.Op != "Unlink" {
			return nil
		}
		return outside.Link("changed", outside, "alias")
	})
	v := openLoadingBehind(t, m)
	retired, _ := readWhole(t, v, "changed")
	require.NoError(t, v.Unlink(v.Root(), "changed"))
	successor, _ := readWhole(t, v, "alias")
	require.NotEqual(t, retired.ID(), successor.ID())
	release <- nil
	awaitLoaded(t, v)
	overwrite(t, v, "alias", "new")
	require.Zero(t, v.Counters(retired).DirtyBytes)
	v.Forget(retired, 1)
	require.NoError(t, v.Close(nil))
	requireLoaded(t, m.PowerCut(0), "alias", "new")
}

func TestACacheThatCrashedWhileItOwedNothingIsLoadedBehindTheMount(t *testing.T) {
	m := warmCache(t, []byte("old"))
	v := openLoadingBehind(t, m)
	awaitLoaded(t, v)
	require.NoError(t, v.Sync(overwrite(t, v, "changed", "new")))
	awaitLoaded(t, v) // which also writes back
	require.NoError(t, v.Step())

	after := m.Kill()
	release := holdLoading(after)
	next := openLoadingBehind(t, after)
	_, got := readWhole(t, next, "changed")
	require.Equal(t, "new", string(got))
	require.True(t, next.Stats().Loading)
	release <- nil
	awaitLoaded(t, next)
	same, _ := readWhole(t, next, "same")
	require.Zero(t, next.Counters(same).ReadMisses, "it is still warm")
}

// The mark and the commit that ends it are separate writes, and a power cut may keep either.
func TestNoCrashLeavesTheMarkOnACacheThatOwesData(t *testing.T) {
	m := warmCache(t, []byte("old"))
	v := openLoadingBehind(t, m)
	awaitLoaded(t, v)
	var images []*fake.Machine
	m.SetHook(func(fake.Call) error {
		for seed := range uint64(20) {
			images = append(images, m.PowerCut(seed))
		}
		return nil
	})
	require.NoError(t, v.Sync(overwrite(t, v, "changed", "new")))
	marked, owing := 0, 0
	for _, image := range append(images, m.PowerCut(0)) {
		glance, err := blockcache.Peek(image.Store(), policy.Spec{})
		require.NoError(t, err)
		report, err := volume.Check(image.Store())
		require.NoError(t, err)
		require.False(t, glance.Settled && report.DirtyBytes > 0)
		if glance.Settled {
			marked++
		}
		owing += len(report.Dirty)
	}
	require.NotZero(t, marked)
	require.NotZero(t, owing)
}
