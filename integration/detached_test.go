package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/faultfs"
	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// unplugged prepares an exclusive mount with a warm cache. Its backing directory has
// moved to elsewhere, and left an empty one in its place as an unmounted disk does.
func unplugged(t *testing.T, flags ...string) (m *harness.Mount, elsewhere, want string) {
	t.Helper()
	m = harness.New(t, append(flags, exclusive)...)
	m.ExpectWarnings()
	plantLibrary(t, m.Backing)
	want = warmOnce(t, m)
	return m, unplug(t, m), want
}

func unplug(t *testing.T, m *harness.Mount) (elsewhere string) {
	t.Helper()
	require.NoError(t, os.Rename(m.Backing, m.Backing+".elsewhere"))
	mkdir(t, m.Backing)
	return m.Backing + ".elsewhere"
}

// replug fails if anything was written into the empty directory.
func replug(t *testing.T, m *harness.Mount, elsewhere string) {
	t.Helper()
	require.NoError(t, unix.Rename(elsewhere, m.Backing))
}

func holdsOpen(t *testing.T, m *harness.Mount, path string) bool {
	t.Helper()
	fds := fmt.Sprintf("/proc/%d/fd/", m.Pid())
	return slices.ContainsFunc(list(t, fds), func(fd string) bool {
		target, _ := os.Readlink(fds + fd)
		return target == path
	})
}

func TestAnExclusiveMountStartsInAnOutageAndAttachesAfterIt(t *testing.T) {
	underEachOutage(t, func(t *testing.T, _ string, fail func(*faultfs.FS)) {
		m, nas, want := libraryOnNAS(t, exclusive)
		m.ExpectWarnings()
		fail(nas)
		m.With("--metrics=0").Start()
		requireAllServed(t, m, want)
		watchOver(t, m)
		requireReported(t, m, "away")
		assert.Zero(t, rootNumber(t, m, "backing_calls"))
		requireRefusal(t, m.Try("refresh", m.Dir), 1, "host is down")

		nas.Heal()
		requireOneOutage(t, m, "away")
		requireAllServed(t, m, want)
		writeSynced(t, m.Path("new"), []byte("new"))
		requireContent(t, nas.Source+"/new", []byte("new"))
	})
}

func TestAMountThatNeverMetBackingUnmountsAtOnce(t *testing.T) {
	underEachOutage(t, func(t *testing.T, _ string, fail func(*faultfs.FS)) {
		m, nas, want := libraryOnNAS(t, exclusive)
		m.ExpectWarnings()
		for range 2 { // the first must leave a cache that can do without backing too
			fail(nas)
			m.Start()
			requireAllServed(t, m, want)
			stopDuringOutage(t, m, nas)
		}
	})
}

func TestTheDaemonExitsThoughItsSearchForBackingHangs(t *testing.T) {
	t.Parallel()
	m := harness.New(t, exclusive)
	nas := onFaultyDisk(t, m)
	m.Backing += "/share" // so that resolving the path hangs as well
	m.ExpectWarnings()
	plantLibrary(t, m.Backing)
	want := warmOnce(t, m)
	defer nas.Freeze()()
	m.Start()
	requireAllServed(t, m, want)
	m.Stop()
}

func TestNothingIsWrittenIntoAnEmptyMountPoint(t *testing.T) {
	t.Parallel()
	m, elsewhere, want := unplugged(t, "--write-policy=persist", running)
	vacant := stat(t, m.Backing)
	m.Start()
	requireAllServed(t, m, want)
	content := overwriteSynced(t, m, 2)
	assert.Error(t, tryWriteSynced(m.Path("new"), []byte("new")))
	requireRefusal(t, m.Try("flush", m.Dir), 1, "host is down")
	harness.Await(t, "the daemon to let go of the mount point", func() bool { return !holdsOpen(t, m, m.Backing) })
	assert.Equal(t, vacant.Ctim, stat(t, m.Backing).Ctim)

	replug(t, m, elsewhere)
	awaitBacking(t, m, "ok")
	awaitDrained(t, m)
	requireContent(t, m.BackingPath("db"), content)
}

func TestADiskThatIsMountedLateIsAttached(t *testing.T) {
	t.Parallel()
	m, disk := harness.New(t, exclusive), harness.Dir(t)
	m.ExpectWarnings()
	harness.Tmpfs(t, disk, 16*mib)
	plantLibrary(t, disk)
	bind := func() { require.NoError(t, unix.Mount(disk, m.Backing, "", unix.MS_BIND, "")) }
	bind()
	want := warmOnce(t, m)
	harness.Unmount(t, m.Backing)

	m.Start()
	requireAllServed(t, m, want)
	bind()
	awaitBacking(t, m, "ok")
	writeSynced(t, m.Path("new"), []byte("new"))
	requireContent(t, disk+"/new", []byte("new"))
	m.Stop()
	harness.Unmount(t, m.Backing)
	assert.Empty(t, list(t, m.Backing))
}

func TestTheDefaultCacheIsFoundThroughALinkThatLeadsNowhere(t *testing.T) {
	t.Parallel()
	m := harness.New(t)
	plantLibrary(t, m.Backing)
	link := m.Backing + ".link"
	require.NoError(t, os.Symlink("backing", link))
	mount := func() {
		harness.Run(t, "env", "XDG_CACHE_HOME="+m.Cache, m.Binary, "mount", exclusive, "--cache-size=32MiB", link, m.Dir)
	}
	t.Cleanup(func() { m.Try("umount", "--force", m.Dir) })
	mount()
	m.Run("warm", m.Dir)
	want := browse(t, m.Dir)
	m.Stop()

	require.NoError(t, os.Rename(m.Backing, m.Backing+".elsewhere"))
	mount()
	requireAllServed(t, m, want)
	assert.Equal(t, m.Backing, rootField(t, m, "backing"))
	replug(t, m, m.Backing+".elsewhere")
	awaitBacking(t, m, "ok")
	m.Stop()
}

func TestDirtyDataOutlastsAMountWithoutBacking(t *testing.T) {
	t.Parallel()
	m, elsewhere, _ := unplugged(t, "--write-policy=persist", held)
	m.Start()
	want := overwriteSynced(t, m, 2)
	requireRefusal(t, m.TryStop(), 1, "stay in the cache")
	assert.Equal(t, 1, m.Release().Wait(t))

	replug(t, m, elsewhere)
	m.Start()
	requireServed(t, m.Path("db"), want)
	m.Stop()
	requireContent(t, m.BackingPath("db"), want)
}

func TestAnUnmountLooksForBackingOnceMore(t *testing.T) {
	t.Parallel()
	m, elsewhere, _ := unplugged(t, "--write-policy=persist", held)
	m.Start()
	want := overwriteSynced(t, m, 2)
	replug(t, m, elsewhere)
	m.Stop()
	requireContent(t, m.BackingPath("db"), want)
}

func TestAnotherDirectoryIsNeverAttached(t *testing.T) {
	t.Parallel()
	m, elsewhere, want := unplugged(t)
	m.Start()
	write(t, m.BackingPath("stranger"), nil)
	harness.Await(t, "the refusal", func() bool { return strings.Contains(m.Log(), "made for another directory") })
	assert.Equal(t, "away", rootField(t, m, "backing_state"))
	requireAllServed(t, m, want)
	m.Stop()
	requireRefusal(t, m.StartInBackground(), 1, "made for another directory")
	assert.Equal(t, []string{"stranger"}, list(t, m.Backing))

	require.NoError(t, os.Remove(m.BackingPath("stranger")))
	m.Start()
	replug(t, m, elsewhere)
	awaitBacking(t, m, "ok")
	assert.Equal(t, 1, strings.Count(m.Log(), "made for another directory"))
}

func TestAMountWithoutBackingStillKeepsOtherCachesOffIt(t *testing.T) {
	t.Parallel()
	m, elsewhere, _ := unplugged(t)
	m.Start()
	second := harness.New(t)
	for _, flag := range []string{exclusive, "--exclusive=false"} {
		second.Backing = m.Backing
		requireRefusal(t, second.With(flag).StartInBackground(), 1, "already mounted at "+m.Dir)
	}
	requireRefusal(t, m.Try("recover", "--cache", m.Cache, m.Backing), 1, "already mounted at "+m.Dir)

	// Under another name the directory can be had, and is then not attached until it is free again.
	second.Backing = elsewhere
	second.Start()
	replug(t, m, elsewhere)
	harness.Await(t, "the refusal", func() bool { return strings.Contains(m.Log(), "another hybridfs is using it") })
	assert.Equal(t, "away", rootField(t, m, "backing_state"))
	second.Stop()
	awaitBacking(t, m, "ok")

	require.NoError(t, os.Rename(m.Backing, elsewhere))
	requireRefusal(t, second.StartInBackground(), 1, "in use by another hybridfs")
}

func TestAMountThatNeedsBackingSaysWhy(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil func(*testing.T, *harness.Mount)
		cause string
	}{
		"over backing": {func(t *testing.T, m *harness.Mount) { unplug(t, m); m.Dir = m.Backing }, "choose another mount point"},
		"shared since": {func(t *testing.T, m *harness.Mount) {
			m.With("--exclusive=false").Start()
			m.Stop()
			m.With(exclusive)
			unplug(t, m)
		}, "cannot start without backing"},
		"shared now":   {func(t *testing.T, m *harness.Mount) { unplug(t, m); m.With("--exclusive=false") }, "made for another directory"},
		"another size": {func(t *testing.T, m *harness.Mount) { unplug(t, m); m.With("--cache-size=64MiB") }, "cannot start without backing"},
		"another path": {func(_ *testing.T, m *harness.Mount) { m.Backing += ".mistyped" }, "made for another directory"},
		"another empty directory": {func(t *testing.T, m *harness.Mount) {
			m.Backing += ".other"
			mkdir(t, m.Backing)
		}, "made for another directory"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := harness.New(t, exclusive)
			plantLibrary(t, m.Backing)
			warmOnce(t, m)
			c.spoil(t, m)
			before, err := os.ReadFile(filepath.Join(m.Cache, "cache"))
			require.NoError(t, err)
			requireRefusal(t, m.StartInBackground(), 1, c.cause)
			assert.False(t, harness.Mounted(t, m.Dir))
			requireContent(t, filepath.Join(m.Cache, "cache"), before)
		})
	}
}

func TestAMountThatNeedsAHungBackingWaitsForIt(t *testing.T) {
	t.Parallel()
	m, nas, want := libraryOnNAS(t)
	nas.Hang()
	mount := startCaller(t, m.Binary, "mount", "--foreground", exclusive, "--cache", m.Cache, m.Backing, m.Dir)
	harness.Await(t, "mount to say why it waits", func() bool { return strings.Contains(mount.said(), "waiting for backing") })
	assert.False(t, harness.Mounted(t, m.Dir))
	nas.Heal()
	harness.Await(t, "the mount", func() bool { return strings.Contains(mount.said(), "msg=mounted") })
	assert.Equal(t, "ok", rootField(t, m, "backing_state"))
	requireAllServed(t, m, want)
	m.Stop()
	assert.Zero(t, mount.wait(t))
}
