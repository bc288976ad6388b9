package integration

import (
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// underEachSharing runs a test on a shared and on an exclusive mount, over a disk and over a NAS without stable inode numbers.
// The mount holds files that backing had before, and files that were made through it.
func underEachSharing(t *testing.T, test func(t *testing.T, m *harness.Mount, names []string)) {
	t.Parallel()
	for _, flag := range []string{exclusive, "--exclusive=false"} {
		for _, backing := range []string{"disk", "nas"} {
			t.Run(flag+"/"+backing, func(t *testing.T) {
				t.Parallel()
				m := harness.New(t, flag)
				if backing == "nas" {
					onFaultyDisk(t, m)
				}
				write(t, m.BackingPath("old/file"), []byte("old/file"))
				m.Start()
				write(t, m.Path("new/file"), []byte("new/file"))
				write(t, m.Path("new/part"), []byte("old/moved"))
				require.NoError(t, os.Rename(m.Path("new/part"), m.Path("old/moved")))
				m.Run("warm", m.Dir)
				test(t, m, []string{"old", "old/file", "old/moved", "new", "new/file"})
			})
		}
	}
}

func TestInodeNumbersAndCtimesSurviveARemount(t *testing.T) {
	underEachSharing(t, func(t *testing.T, m *harness.Mount, names []string) {
		before := map[string]unix.Stat_t{}
		for _, name := range names {
			before[name] = stat(t, m.Path(name))
		}
		for range 2 {
			m.Restart()
			for _, name := range slices.Backward(names) {
				after := stat(t, m.Path(name))
				assert.Equal(t, before[name].Ino, after.Ino, name)
				assert.Equal(t, before[name].Ctim, after.Ctim, name)
			}
		}
	})
}

func handleOf(t *testing.T, path string) unix.FileHandle {
	t.Helper()
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, path, 0)
	require.NoError(t, err, path)
	return handle
}

func openByHandle(t *testing.T, m *harness.Mount, handle unix.FileHandle) (*os.File, error) {
	t.Helper()
	root := open(t, m.Dir, os.O_RDONLY)
	defer root.Close()
	fd, err := unix.OpenByHandleAt(int(root.Fd()), handle, unix.O_RDONLY|unix.O_CLOEXEC)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "by handle"), nil
}

func TestFileHandlesSurviveARemount(t *testing.T) {
	harness.NeedRoot(t)
	underEachSharing(t, func(t *testing.T, m *harness.Mount, names []string) {
		handles := map[string]unix.FileHandle{}
		for _, name := range names {
			handles[name] = handleOf(t, m.Path(name))
		}
		m.Restart()
		// Children come first, and all before any look-up by name.
		for _, name := range slices.Backward(names) {
			file, err := openByHandle(t, m, handles[name])
			require.NoError(t, err, name)
			if strings.Contains(name, "/") {
				text, err := io.ReadAll(file)
				assert.NoError(t, err, name)
				assert.Equal(t, name, string(text))
			} else {
				entries, err := file.Readdirnames(0)
				assert.NoError(t, err, name)
				assert.Contains(t, entries, "file")
			}
			require.NoError(t, file.Close())
		}
		for _, name := range names {
			before, after := handles[name], handleOf(t, m.Path(name))
			assert.Equal(t, before.Bytes(), after.Bytes(), name)
		}
	})
}

func TestTheHandleOfADeletedFileIsStale(t *testing.T) {
	harness.NeedRoot(t)
	underEachSharing(t, func(t *testing.T, m *harness.Mount, _ []string) {
		handle := handleOf(t, m.Path("old/file"))
		require.NoError(t, os.Remove(m.Path("old/file")))
		write(t, m.Path("old/file"), []byte("successor"))
		m.Restart()
		file, err := openByHandle(t, m, handle)
		if err == nil {
			file.Close()
		}
		assert.ErrorIs(t, err, unix.ESTALE)
	})
}
