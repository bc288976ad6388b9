package hdd

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func openDisk(t testing.TB, path string) Disk {
	disk, err := Open(path, Options{})
	require.NoError(t, err)
	t.Cleanup(func() { _ = disk.Close() })
	return disk
}

// kept returns a function that checks an Open or Create, and closes the handle with the test.
func kept(t testing.TB) func(Handle, error) Handle {
	return func(h Handle, err error) Handle {
		t.Helper()
		require.NoError(t, err)
		t.Cleanup(func() { _ = h.Close() })
		return h
	}
}

func statAt(t testing.TB, dir Handle, name string) Attr {
	t.Helper()
	attr, err := dir.StatAt(name)
	require.NoError(t, err)
	return attr
}

func TestOpenNamesWhatIsWrong(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(dir+"/file", nil, 0o600))
	for path, want := range map[string]error{dir + "/missing": unix.ENOENT, dir + "/file": unix.ENOTDIR, "": unix.ENOENT} {
		_, err := Open(path, Options{})
		require.ErrorIs(t, err, want)
		require.ErrorContains(t, err, path)
	}
}

func TestContentCalls(t *testing.T) {
	root := openDisk(t, t.TempDir()).Root()
	file := kept(t)(root.Create("f", 0o600))
	_, err := root.Create("f", 0o600)
	require.ErrorIs(t, err, unix.EEXIST)
	_, err = file.WriteAt(bytes.Repeat([]byte("x"), 3<<16), 0)
	require.NoError(t, err)
	require.NoError(t, file.Allocate(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 1<<16, 1<<16))
	require.NoError(t, file.Truncate(2<<16+1))
	file.StartWriting()
	require.NoError(t, file.Sync())
	file.DropPages(0, 1<<20)

	reader := kept(t)(root.Open("f", ForRead))
	hole, err := reader.Find(0, unix.SEEK_HOLE)
	require.NoError(t, err)
	require.EqualValues(t, 1<<16, hole)
	buf := make([]byte, 10)
	n, err := reader.ReadAt(buf, 2<<16-1)
	require.NoError(t, err)
	require.Equal(t, "\x00x", string(buf[:n]))
	_, err = reader.WriteAt(buf, 0)
	require.ErrorIs(t, err, unix.EBADF)

	require.NoError(t, reader.Close())
	kept(t)(root.Open("f", ForRead)) // takes the descriptor's number
	_, err = reader.ReadAt(buf, 0)
	require.ErrorIs(t, err, unix.EBADF)
	require.ErrorIs(t, reader.Close(), unix.EBADF)
}

func TestCheckSizeAgreesWithTruncate(t *testing.T) {
	root := openDisk(t, t.TempDir()).Root()
	file := kept(t)(root.Create("f", 0o600))
	path := kept(t)(root.Open("f", ForPath))
	for _, size := range []int64{1, 1 << 33, 1<<44 - 4096, 1 << 44, math.MaxInt64} {
		fits := file.Truncate(size) == nil
		for _, h := range []Handle{file, path} {
			if fits {
				require.NoError(t, h.CheckSize(size))
			} else {
				require.ErrorIs(t, h.CheckSize(size), unix.EFBIG)
			}
		}
	}
}

func TestReadingLeavesTheAccessTime(t *testing.T) {
	root := openDisk(t, t.TempDir()).Root()
	file := kept(t)(root.Create("f", 0o600))
	require.NoError(t, file.Truncate(10))
	require.NoError(t, file.SetTimes(&Time{Sec: 5}, nil))
	_, err := file.ReadAt(make([]byte, 10), 0)
	require.NoError(t, err)
	require.Equal(t, Time{Sec: 5}, statAt(t, root, "f").Atime)
}

func TestDirectoryCalls(t *testing.T) {
	root := openDisk(t, t.TempDir()).Root()
	require.NoError(t, root.Mkdir("d", 0o700))
	dir := kept(t)(root.Open("d", ForRead))
	var want []Entry
	for i := range 300 { // more than one buffer of entries
		name := fmt.Sprintf("%03d \n\xff%s", i, strings.Repeat("n", 249))
		require.NoError(t, dir.Symlink(name, "target"))
		want = append(want, Entry{Name: name, Inode: statAt(t, dir, name).ID.Inode, Type: unix.S_IFLNK})
	}
	for range 2 {
		got, err := dir.List()
		require.NoError(t, err)
		require.ElementsMatch(t, want, got)
	}
	name := want[0].Name
	require.NoError(t, dir.Link(name, root, "l"))
	require.ErrorIs(t, dir.Rename(want[1].Name, root, "l", unix.RENAME_NOREPLACE), unix.EEXIST)
	require.NoError(t, dir.Unlink(name))
	target, err := kept(t)(root.Open("l", ForPath)).Readlink()
	require.NoError(t, err)
	require.Equal(t, "target", target)
	_, err = dir.Readlink()
	require.ErrorIs(t, err, unix.EINVAL)
	require.ErrorIs(t, root.Rmdir("d"), unix.ENOTEMPTY)
}

func TestNoCallLeavesTheTree(t *testing.T) {
	outside := t.TempDir()
	require.NoError(t, os.WriteFile(outside+"/f", nil, 0o600))
	before, err := os.Stat(outside + "/f")
	require.NoError(t, err)
	root := openDisk(t, t.TempDir()).Root()
	require.NoError(t, root.Symlink("dir", outside))
	require.NoError(t, root.Symlink("file", outside+"/f"))

	for _, name := range []string{"..", "dir/f", outside, ""} {
		_, err := root.StatAt(name)
		require.ErrorIs(t, err, unix.EINVAL)
		_, err = root.Open(name, ForPath)
		require.ErrorIs(t, err, unix.EINVAL)
		require.ErrorIs(t, root.Unlink(name), unix.EINVAL)
		require.ErrorIs(t, root.Rename("file", root, name, 0), unix.EINVAL)
	}
	_, err = root.Open("file", ForWrite)
	require.ErrorIs(t, err, unix.ELOOP)
	_, err = kept(t)(root.Open("dir", ForPath)).StatAt("f")
	require.ErrorIs(t, err, unix.ENOTDIR)

	link := kept(t)(root.Open("file", ForPath))
	require.NoError(t, link.SetTimes(nil, &Time{Sec: 7, Nsec: 8}))
	require.Equal(t, Time{Sec: 7, Nsec: 8}, statAt(t, root, "file").Mtime)
	require.Error(t, link.SetXattr("user.a", nil, 0))
	_ = link.Chmod(0o777) // kernels differ on whether a link has a mode
	after, err := os.Stat(outside + "/f")
	require.NoError(t, err)
	require.Equal(t, before.Sys(), after.Sys())
}

func TestAFIFOIsNeverOpened(t *testing.T) {
	root := openDisk(t, t.TempDir()).Root()
	require.NoError(t, root.Mknod("p", unix.S_IFIFO|0o600, 0))
	for _, access := range []Access{ForRead, ForWrite} {
		_, err := root.Open("p", access)
		require.ErrorIs(t, err, unix.ENXIO)
	}
	require.NoError(t, kept(t)(root.Open("p", ForPath)).Chmod(0o640))
	require.EqualValues(t, unix.S_IFIFO|0o640, statAt(t, root, "p").Mode)
}

func TestXattrsOnEveryKindOfHandle(t *testing.T) {
	root := openDisk(t, t.TempDir()).Root()
	kept(t)(root.Create("f", 0o600))
	value := bytes.Repeat([]byte("v"), 1000)
	for _, access := range []Access{ForPath, ForRead, ForWrite} {
		h := kept(t)(root.Open("f", access))
		require.NoError(t, h.SetXattr("user.\xff", value, unix.XATTR_CREATE))
		got, err := h.GetXattr("user.\xff")
		require.NoError(t, err)
		require.Equal(t, value, got)
		names, err := h.ListXattrs()
		require.NoError(t, err)
		require.Contains(t, names, "user.\xff")
		require.NoError(t, h.RemoveXattr("user.\xff"))
		_, err = h.GetXattr("user.\xff")
		require.ErrorIs(t, err, unix.ENODATA)
	}
}

func TestSyncEachGivesEachHandleItsOwnResult(t *testing.T) {
	disk := openDisk(t, t.TempDir())
	for _, count := range []int{2, 3 * parallelSyncs} {
		for _, broken := range []int{0, 1} {
			handles := []Handle{}
			for i := range count {
				handles = append(handles, kept(t)(disk.Root().Create(fmt.Sprint(count, broken, i), 0o600)))
			}
			handles = append(handles, disk.Root())
			require.NoError(t, handles[broken].Close())
			for i, err := range disk.SyncEach(handles) {
				require.Equal(t, i == broken, err != nil, "handle %d of %d: %v", i, count, err)
			}
		}
	}
	require.NoError(t, disk.SyncAll())
}

func TestOneHeadSeeksBetweenFiles(t *testing.T) {
	var head diskHead
	now, a, b := time.Now(), new(osHandle), new(osHandle)
	const ms = time.Millisecond
	require.Equal(t, 8*ms, head.queueTransfer(now, a, 0, 120_000).Sub(now))
	require.Equal(t, 9*ms, head.queueTransfer(now, a, 120_000, 120_000).Sub(now))
	require.Equal(t, 17*ms, head.queueTransfer(now, b, 240_000, 120_000).Sub(now))
	require.Equal(t, 21*ms, head.queueSync(now).Sub(now))

	disk, err := Open(t.TempDir(), Options{SimulateSeeks: true})
	require.NoError(t, err)
	defer func() { require.NoError(t, disk.Close()) }()
	start := time.Now()
	_, err = kept(t)(disk.Root().Create("f", 0o600)).WriteAt(make([]byte, 1_200_000), 0)
	require.NoError(t, err)
	require.NoError(t, disk.SyncAll())
	require.GreaterOrEqual(t, time.Since(start), 20*ms)
}

func BenchmarkStatAt(b *testing.B) {
	root := openDisk(b, b.TempDir()).Root()
	kept(b)(root.Create("f", 0o600))
	for b.Loop() {
		_, _ = root.StatAt("f")
	}
}

func BenchmarkOpenForRead(b *testing.B) {
	root := openDisk(b, b.TempDir()).Root()
	kept(b)(root.Create("f", 0o600))
	for b.Loop() {
		h, _ := root.Open("f", ForRead)
		_ = h.Close()
	}
}
