package integration

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// The tests in this file change the backing directory behind the mount's back.

// nextTick waits until a change is sure to get a new time stamp.
func nextTick() { time.Sleep(20 * time.Millisecond) }

// Case 8.
func TestChangeInBackingShows(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		const size = 10 * block
		version := 0
		// Only the change time betrays it.
		rewrite := func() []byte {
			nextTick()
			version++
			writeAt(t, m.BackingPath("f"), noise(version, size), 0)
			require.NoError(t, os.Chtimes(m.BackingPath("f"), time.Time{}, time.Unix(1e9, 0)))
			return noise(version, size)
		}
		cache := func() {
			m.Run("warm", m.Path("f"))
			requireContent(t, m.Path("f"), noise(version, size))
			require.Equal(t, size, m.Stats("f").CachedBytes)
		}
		rewrite()

		m.With("--revalidate=200ms").Start()
		cache()
		want := rewrite()
		time.Sleep(400 * time.Millisecond)
		requireContent(t, m.Path("f"), want)

		m.With("--revalidate=0").Restart()
		cache()
		requireContent(t, m.Path("f"), rewrite())

		m.With("--revalidate=1h")
		for _, end := range []func(){m.Stop, m.Kill} {
			cache()
			end()
			want = rewrite()
			m.Start()
			requireContent(t, m.Path("f"), want)
		}
	})
}

// Case 9.
func TestConflictSetsOurVersionAside(t *testing.T) {
	theirs, ours := noise(1, 8*block), noise(2, 8*block)
	changes := map[string]func(t *testing.T, path string){
		"edited": func(t *testing.T, path string) { writeAt(t, path, theirs, 0) },
		"replaced": func(t *testing.T, path string) {
			write(t, path+".new", theirs)
			require.NoError(t, os.Rename(path+".new", path))
		},
	}
	conflict := func(t *testing.T, m *harness.Mount, meanwhile func(change func())) {
		m.ExpectWarnings()
		for name := range changes {
			write(t, m.BackingPath(name), noise(3, 8*block))
		}
		m.With(held).Start()
		dirty := map[string][]byte{"edited": ours[:2*block], "replaced": ours[2*block : 4*block]}
		for name := range changes {
			writeAt(t, m.Path(name), dirty[name], block)
		}
		meanwhile(func() {
			nextTick()
			for name, change := range changes {
				change(t, m.BackingPath(name))
			}
		})
		m.Try("flush", m.Dir)
		report := m.Run("stats", m.Dir)
		m.TryStop()
		m.Release().Wait(t)
		m.Start()
		for name := range changes {
			requireContent(t, m.BackingPath(name), theirs)
			requireServed(t, m.Path(name), theirs)
			require.Contains(t, report, name)
			require.True(t, setAside(t, m, dirty[name], block), "our version of %s is not in the cache directory", name)
		}
	}
	t.Run("while mounted", func(t *testing.T) {
		underWriteBack(t, func(t *testing.T, m *harness.Mount) { conflict(t, m, func(change func()) { change() }) })
	})
	t.Run("after a crash", func(t *testing.T) {
		underWriteBack(t, func(t *testing.T, m *harness.Mount) {
			conflict(t, m, func(change func()) {
				killDirty(t, m, "edited", "replaced")
				change()
				m.Start()
			})
		})
	})
}

// setAside reports whether a small file in the cache directory has data at an offset.
func setAside(t *testing.T, m *harness.Mount, data []byte, off int) (found bool) {
	require.NoError(t, filepath.Walk(m.Cache, func(path string, info fs.FileInfo, err error) error {
		if err != nil || !info.Mode().IsRegular() || info.Size() > mib || info.Size() < int64(off) {
			return err
		}
		content, err := os.ReadFile(path)
		found = found || err == nil && bytes.HasPrefix(content[off:], data)
		return err
	}))
	return found
}

// Case 10.
func TestReusedInodeNumberShowsNoOldBlocks(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		// On a disk of its own, ext4 is sure to hand out the same number again.
		plugIn(t, m.With("--revalidate=0"))
		version := 0
		recreate := func() []byte {
			before := stat(t, m.BackingPath("f")).Ino
			require.NoError(t, os.Remove(m.BackingPath("f")))
			version++
			write(t, m.BackingPath("f"), noise(version, 4*block))
			require.NoError(t, os.Chtimes(m.BackingPath("f"), time.Time{}, time.Unix(1e9, 0)))
			if !harness.Mounted(t, m.Dir) { // else the daemon may be holding the old file open
				require.Equal(t, before, stat(t, m.BackingPath("f")).Ino)
			}
			return noise(version, 4*block)
		}
		write(t, m.BackingPath("f"), nil)
		recreate()
		m.Start()
		m.Run("warm", m.Dir)
		m.Stop()
		want := recreate()
		m.Start()
		requireServed(t, m.Path("f"), want)
		m.Run("warm", m.Dir)
		requireServed(t, m.Path("f"), recreate())
	})
}

// Case 10.
func TestNestedFileSystemsShareNothing(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		names := []string{"one/f", "two/f"}
		for i, name := range names {
			harness.Tmpfs(t, m.BackingPath(filepath.Dir(name)), 8*mib)
			write(t, m.BackingPath(name), noise(i, 4*block))
		}
		require.Equal(t, stat(t, m.BackingPath(names[0])).Ino, stat(t, m.BackingPath(names[1])).Ino)

		m.With(held).Start()
		m.Run("warm", m.Dir)
		for round := range 2 {
			require.NotEqual(t, stat(t, m.Path(names[0])).Ino, stat(t, m.Path(names[1])).Ino)
			for i, name := range names {
				requireServed(t, m.Path(name), noise(2*round+i, 4*block))
				writeSynced(t, m.Path(name), noise(2*round+i+2, 4*block))
			}
			m.Kill()
			m.Start()
		}
		m.Stop()
		for i, name := range names {
			requireContent(t, m.BackingPath(name), noise(i+4, 4*block))
		}
	})
}

// Case 20.
func TestSymlinkInBackingLeadsNowhere(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.ExpectDamage()
		outside := harness.Dir(t)
		write(t, outside+"/f", []byte("outside"))
		write(t, outside+"/secret", []byte("outside"))
		before := readTree(t, outside)

		m.With(held, "--revalidate=1h").Start()
		writeSynced(t, m.Path("d/f"), []byte("synced"))
		writeAt(t, m.Path("d/f"), []byte("dirty"), 0)
		require.NoError(t, os.Rename(m.BackingPath("d"), m.BackingPath("moved")))
		require.NoError(t, os.Symlink(outside, m.BackingPath("d")))

		// The kernel still takes d for a directory, so these reach the daemon. They may fail.
		_, err := os.ReadFile(m.Path("d/secret"))
		require.Error(t, err)
		_ = tryWriteSynced(m.Path("d/new"), []byte("new"))
		_ = os.Chmod(m.Path("d/f"), 0o600)
		m.Kill()
		m.Try("recover", "--cache", m.Cache, m.Backing)
		requireTree(t, outside, before)
	})
}
