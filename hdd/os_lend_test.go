package hdd

import (
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// obeyModes takes from the calling goroutine, for the rest of its life, root's
// power to ignore permission bits. Its thread ends with it.
func obeyModes(t *testing.T) {
	runtime.LockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var none [2]unix.CapUserData
	assert.NoError(t, unix.Capset(&header, &none[0]))
}

func TestTheOwnerReachesWhatItLockedAway(t *testing.T) {
	path := t.TempDir()
	obeyModes(t)
	root := openDisk(t, path).Root()
	require.NoError(t, root.Mkdir("d", 0))
	dir := kept(t)(root.Open("d", ForRead))
	defer func() { require.NoError(t, dir.Chmod(0o700)) }()
	require.ErrorIs(t, unix.Mkdir(path+"/d/x", 0), unix.EACCES, "the modes are in force")

	require.NoError(t, kept(t)(dir.Create("new", 0o444)).Close())
	require.NoError(t, dir.Rename("new", dir, "f", 0))
	file := kept(t)(dir.Open("f", ForWrite))
	_, err := file.WriteAt([]byte("data"), 0)
	require.NoError(t, err)
	require.NoError(t, file.SetXattr("user.a", []byte("b"), 0))
	require.EqualValues(t, unix.S_IFREG|0o444, statAt(t, dir, "f").Mode)
	require.EqualValues(t, unix.S_IFDIR, statAt(t, root, "d").Mode)

	_, err = Open(path+"/d", Options{})
	require.ErrorIs(t, err, unix.EACCES, "an unreadable backing directory is refused")
}

func TestLentBitsNeverShowNorUndoAChmod(t *testing.T) {
	root := openDisk(t, t.TempDir()).Root()
	file := kept(t)(root.Create("f", 0o400))
	var openers sync.WaitGroup
	for range 3 {
		openers.Go(func() {
			obeyModes(t)
			for range 300 {
				h, err := root.Open("f", ForWrite)
				if !assert.NoError(t, err) {
					return
				}
				assert.NoError(t, h.Close())
			}
		})
	}
	defer openers.Wait()
	for i := range 1000 {
		perm := []uint32{0o400, 0o004, 0o200}[i%3]
		require.NoError(t, file.Chmod(perm))
		for range 3 {
			require.Equal(t, unix.S_IFREG|perm, statAt(t, root, "f").Mode)
		}
	}
}
