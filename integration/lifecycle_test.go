package integration

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

func TestMountNeedsNoFlag(t *testing.T) {
	t.Parallel()
	m, home := harness.New(t), harness.Dir(t)
	// The default size is a share of the free space, which had better be small.
	harness.Tmpfs(t, home, 1024*mib)
	mount := exec.Command(m.Binary, "mount", m.Backing, m.Dir)
	mount.Env = append(os.Environ(), "HOME="+home, "XDG_CACHE_HOME="+home)
	harness.Must(t, mount)
	t.Cleanup(func() { m.TryStop() })

	write(t, m.Path("f"), []byte("hello"))
	stats := m.Stats(".")
	require.Equal(t, []string{"auto", "flush"}, []string{stats.Policy, stats.WritePolicy})
	m.Stop()
	require.Equal(t, []string{"f"}, list(t, m.Backing))
	requireContent(t, m.BackingPath("f"), []byte("hello"))
	require.Equal(t, []string{"hybridfs"}, list(t, home))
}

func TestDirectoryMountsOverItself(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.Dir = m.Backing
		write(t, m.Path("old"), []byte("old"))
		m.With(held).Start()
		requireServed(t, m.Path("old"), []byte("old"))
		writeSynced(t, m.Path("d/new"), []byte("new"))
		m.Release().Kill(t)
		m.Start()
		m.Stop()
		requireContent(t, m.BackingPath("d/new"), []byte("new"))
	})
}

func TestReadOnlyMountChangesNothing(t *testing.T) {
	t.Parallel()
	m := harness.New(t, "--read-only")
	write(t, m.BackingPath("f"), []byte("kept"))
	before := readTree(t, m.Backing)
	m.Start()
	requireServed(t, m.Path("f"), []byte("kept"))
	require.ErrorIs(t, os.WriteFile(m.Path("f"), nil, 0o644), unix.EROFS)
	require.ErrorIs(t, os.Remove(m.Path("f")), unix.EROFS)
	m.Stop()
	requireTree(t, m.Backing, before)
}

func TestRecoverWritesBackWithoutMounting(t *testing.T) {
	t.Parallel()
	m := harness.Start(t, "--write-policy=persist", held)
	files := fileSet{dir: "d", count: 20, size: 3*block + 5}
	files.each(t, m.Dir, writeSynced)
	require.GreaterOrEqual(t, m.Stats(".").DirtyBytes, files.bytes())
	seen := readTree(t, m.Dir)
	m.Kill()

	cache := readTree(t, m.Cache)
	m.Check()
	requireTree(t, m.Cache, cache)
	for range 2 {
		m.Run("recover", "--cache", m.Cache, m.Backing)
		requireTree(t, m.Backing, seen)
	}
}

// Case 2.
func TestDeletedDataIsNeverWrittenBack(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.With(held).Start()
		write(t, m.Path("old/f"), noise(1, 20*block))
		require.NoError(t, os.Rename(m.Path("old"), m.Path("new")))
		require.NoError(t, os.RemoveAll(m.Path("new")))
		m.Run("flush", m.Dir)
		require.Zero(t, m.Stats(".").BackingWriteBytes)

		syncPath(t, m.Dir)
		m.Kill()
		m.Start()
		require.Empty(t, list(t, m.Dir))
		m.Stop()
		require.Empty(t, list(t, m.Backing))
	})
}

// Case 3.
func TestWriteBackMovesNeitherSizeNorTime(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		harness.NeedTool(t, "rsync")
		source := harness.Dir(t)
		files := fileSet{dir: "d", count: 30, size: 2*block + 77}
		files.each(t, source, func(t *testing.T, path string, data []byte) {
			write(t, path, data)
			require.NoError(t, os.Chtimes(path, time.Time{}, time.Unix(1e9+int64(data[0]), 987654321)))
		})
		require.NoError(t, os.Link(source+"/"+files.name(0), source+"/link"))
		require.NoError(t, unix.Setxattr(source+"/link", "user.colour", []byte("red"), 0))

		m.With(held).Start()
		rsync := func() string {
			return harness.Run(t, "rsync", "-aHX", "--modify-window=-1", "--itemize-changes", source+"/", m.Path("copy/"))
		}
		rsync()
		harness.Run(t, "cp", "-p", source+"/link", m.Path("preserved"))
		write(t, m.Path("touched"), []byte("data"))
		harness.Run(t, "touch", "-d", "2001-02-03 04:05:06.789", m.Path("touched"))
		write(t, m.Path("written"), []byte("data"))
		requireTree(t, m.Path("copy"), readTree(t, source))
		seen := readTree(t, m.Dir)

		m.Run("flush", m.Dir)
		requireTree(t, m.Dir, seen)
		requireTree(t, m.Backing, seen)
		m.Restart()
		requireTree(t, m.Dir, seen)
		require.Empty(t, rsync())
	})
}

// Case 4.
func TestEveryWayOfUnmountingDrains(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.With(held, "--cache-size=64MiB", "--simulate-hdd").Start()
		for key, end := range []func(*harness.Daemon){
			func(*harness.Daemon) { harness.Unmount(t, m.Dir) },
			func(*harness.Daemon) { harness.Detach(t, m.Dir) },
			func(old *harness.Daemon) {
				old.Signal(syscall.SIGTERM)
				harness.Await(t, "the mount to go", func() bool { return !harness.Mounted(t, m.Dir) })
			},
		} {
			files := fileSet{dir: "d", count: harness.Scale(30, 300), size: 100 * kib, key: key}
			files.each(t, m.Dir, write)
			require.Positive(t, m.Stats(".").DirtyBytes)
			old := m.Release()
			end(old)
			m.Start()
			files.each(t, m.Backing, requireContent)
			require.Zero(t, old.Wait(t))
		}
	})
}

// Case 16.
func TestCrashWithManyDirtyFilesDrainsBehindTheMount(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		files := fileSet{dir: "d", count: harness.Scale(1500, 100_000), size: 100}
		m.With(held, harness.Scale("--cache-size=64MiB", "--cache-size=4GiB")).Start()
		files.each(t, m.Dir, write)
		dirty := m.Stats(".").DirtyBytes
		killDirty(t, m, files.names()...)

		start := time.Now()
		m.With(running).Start()
		t.Logf("mounted in %v with %d of %d bytes dirty", time.Since(start), m.Stats(".").DirtyBytes, dirty)
		files.each(t, m.Dir, requireContent)
		harness.Await(t, "write-back", func() bool { return m.Stats(".").DirtyBytes == 0 })
		files.each(t, m.Backing, requireContent)
	})
}

// Case 16.
func TestCleanCacheStaysCleanAndWarmInACrash(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.With("--policy=lru").Start()
		files := fileSet{dir: "d", count: m.Stats(".").CapacityBytes * 9 / 10 / (64 * kib), size: 64 * kib}
		files.each(t, m.Dir, write)
		m.Run("flush", m.Dir)
		m.Run("warm", m.Dir)
		m.Kill()

		m.Start()
		require.Zero(t, m.Stats(".").DirtyBytes)
		requireAllHits(t, m, files)
		require.Zero(t, m.Stats(".").BackingWriteBytes)
	})
}

// Case 22.
func TestDeadMountPointIsCleared(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.With(held).Start()
		writeSynced(t, m.Path("f"), []byte("synced"))
		m.Release().Kill(t)
		require.True(t, harness.Mounted(t, m.Dir))
		m.Start()
		requireServed(t, m.Path("f"), []byte("synced"))

		m.Run("flush", m.Dir)
		m.Release().Kill(t)
		m.Stop()
		require.False(t, harness.Mounted(t, m.Dir))
	})
}
