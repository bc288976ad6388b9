package integration

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pkg/xattr"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// posixChecks each get an empty directory. What the random workload covers is left to it.
var posixChecks = map[string]func(t *testing.T, dir string){
	"tails and holes read as zeros":     checkTails,
	"unlinked file lives while open":    checkUnlinked,
	"hard links share data":             checkHardLinks,
	"rename flags":                      checkRenameFlags,
	"special files":                     checkSpecialFiles,
	"owners and modes":                  checkOwners,
	"nanosecond times":                  checkTimes,
	"extended attributes":               checkXattrs,
	"locks exclude":                     checkLocks,
	"holes are found and take no space": checkHoles,
	"large directory":                   checkLargeDirectory,
	"errors":                            checkErrors,
}

func TestPOSIX(t *testing.T) {
	underEach(t, []string{"through", "flush", "persist"}, func(t *testing.T, m *harness.Mount) {
		m.With(held).Start()
		runPOSIXChecks(t, m.Dir)
		seen := readTree(t, m.Dir)
		m.Stop()
		requireTree(t, m.Backing, seen)
	})
}

func TestPOSIXChecksHoldOnAPlainDirectory(t *testing.T) {
	t.Parallel()
	runPOSIXChecks(t, harness.Dir(t))
}

func runPOSIXChecks(t *testing.T, root string) {
	for name, check := range posixChecks {
		t.Run(name, func(t *testing.T) {
			mkdir(t, root+"/"+name)
			check(t, root+"/"+name)
		})
	}
}

func TestInodeNumbersSurviveARemount(t *testing.T) {
	t.Parallel()
	m := harness.Start(t)
	write(t, m.Path("d/f"), []byte("x"))
	file, dir := stat(t, m.Path("d/f")).Ino, stat(t, m.Path("d")).Ino
	require.NoError(t, os.Rename(m.Path("d"), m.Path("e")))
	m.Restart()
	require.Equal(t, file, stat(t, m.Path("e/f")).Ino)
	require.Equal(t, dir, stat(t, m.Path("e")).Ino)
}

func TestStatfsDescribesBacking(t *testing.T) {
	t.Parallel()
	m := harness.Start(t)
	var mount, backing unix.Statfs_t
	require.NoError(t, unix.Statfs(m.Dir, &mount))
	require.NoError(t, unix.Statfs(m.Backing, &backing))
	require.Equal(t, backing.Blocks*uint64(backing.Frsize), mount.Blocks*uint64(mount.Frsize))
	require.Equal(t, backing.Namelen, mount.Namelen)
}

// dropPages makes the next reads reach the file system.
func dropPages(t *testing.T, file *os.File) {
	t.Helper()
	require.NoError(t, unix.SyncFileRange(int(file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT))
	require.NoError(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
}

func checkTails(t *testing.T, dir string) {
	data := noise(1, 3*block)
	write(t, dir+"/f", data)
	require.NoError(t, os.Truncate(dir+"/f", block+100))
	writeAt(t, dir+"/f", []byte("end"), 5*block+1)
	dropPages(t, open(t, dir+"/f", os.O_RDONLY))

	want := make([]byte, 5*block+4)
	copy(want, data[:block+100])
	copy(want[5*block+1:], "end")
	requireContent(t, dir+"/f", want)
}

func checkUnlinked(t *testing.T, dir string) {
	file, data := open(t, dir+"/f", os.O_RDWR|os.O_CREATE), noise(2, 100*kib)
	require.NoError(t, os.Remove(dir+"/f"))
	require.Empty(t, list(t, dir))
	write(t, dir+"/f", []byte("another file"))

	_, err := file.WriteAt(data, 0)
	require.NoError(t, err)
	require.NoError(t, file.Sync())
	require.NoError(t, file.Chmod(0o600))
	dropPages(t, file)
	got, err := io.ReadAll(file)
	require.NoError(t, err)
	require.Equal(t, data, got)
	var st unix.Stat_t
	require.NoError(t, unix.Fstat(int(file.Fd()), &st))
	require.Zero(t, st.Nlink)
	requireContent(t, dir+"/f", []byte("another file"))
}

func checkHardLinks(t *testing.T, dir string) {
	write(t, dir+"/one", []byte("first"))
	require.NoError(t, os.Link(dir+"/one", dir+"/two"))
	require.Equal(t, stat(t, dir+"/one").Ino, stat(t, dir+"/two").Ino)
	require.EqualValues(t, 2, stat(t, dir+"/one").Nlink)
	writeAt(t, dir+"/one", []byte("F"), 0)
	require.NoError(t, os.Remove(dir+"/one"))
	require.EqualValues(t, 1, stat(t, dir+"/two").Nlink)
	requireContent(t, dir+"/two", []byte("First"))
}

func checkRenameFlags(t *testing.T, dir string) {
	rename := func(flags uint) error { return unix.Renameat2(unix.AT_FDCWD, dir+"/a", unix.AT_FDCWD, dir+"/b", flags) }
	write(t, dir+"/a", []byte("file"))
	write(t, dir+"/b/inner", []byte("inner"))
	require.ErrorIs(t, rename(unix.RENAME_NOREPLACE), unix.EEXIST)
	require.NoError(t, rename(unix.RENAME_EXCHANGE))
	requireContent(t, dir+"/b", []byte("file"))
	requireContent(t, dir+"/a/inner", []byte("inner"))
}

func checkSpecialFiles(t *testing.T, dir string) {
	target := strings.Repeat("../far", 600)
	require.NoError(t, os.Symlink(target, dir+"/link"))
	got, err := os.Readlink(dir + "/link")
	require.NoError(t, err)
	require.Equal(t, target, got)

	require.NoError(t, unix.Mkfifo(dir+"/fifo", 0o640))
	require.EqualValues(t, unix.S_IFIFO|0o640, stat(t, dir+"/fifo").Mode)
	require.NoError(t, unix.Mknod(dir+"/socket", unix.S_IFSOCK|0o600, 0))
	require.EqualValues(t, unix.S_IFSOCK|0o600, stat(t, dir+"/socket").Mode)

	harness.NeedRoot(t)
	device := unix.Mkdev(240, 300)
	require.NoError(t, unix.Mknod(dir+"/device", unix.S_IFCHR|0o600, int(device)))
	require.EqualValues(t, device, stat(t, dir+"/device").Rdev)
}

func checkOwners(t *testing.T, dir string) {
	write(t, dir+"/f", []byte("x"))
	for _, mode := range []uint32{0, 0o1777, 0o640} {
		require.NoError(t, unix.Chmod(dir+"/f", mode))
		require.Equal(t, unix.S_IFREG|mode, stat(t, dir+"/f").Mode)
	}
	harness.NeedRoot(t)
	require.NoError(t, unix.Chmod(dir+"/f", 0o6755))
	require.NoError(t, os.Chown(dir+"/f", 1234, 5678))
	st := stat(t, dir+"/f")
	require.Equal(t, []uint32{1234, 5678, unix.S_IFREG | 0o755}, []uint32{st.Uid, st.Gid, st.Mode})
}

func checkTimes(t *testing.T, dir string) {
	write(t, dir+"/f", []byte("x"))
	for _, when := range []time.Time{time.Unix(-1e6, 1), time.Unix(1<<32, 5), time.Unix(1e9, 123456789)} {
		require.NoError(t, os.Chtimes(dir+"/f", when.Add(time.Nanosecond), when))
		st := stat(t, dir+"/f")
		require.Equal(t, []int64{when.UnixNano() + 1, when.UnixNano()}, []int64{st.Atim.Nano(), st.Mtim.Nano()})
	}
	writeAt(t, dir+"/f", []byte("y"), 0)
	require.Greater(t, stat(t, dir+"/f").Mtim.Sec, int64(1e9), "a write sets the time")
}

func checkXattrs(t *testing.T, dir string) {
	write(t, dir+"/f", nil)
	for _, path := range []string{dir, dir + "/f"} {
		value := noise(3, 2000)
		require.NoError(t, xattr.Set(path, "user.big", value))
		require.NoError(t, xattr.Set(path, "user.empty", nil))
		got, err := xattr.Get(path, "user.big")
		require.NoError(t, err)
		require.Equal(t, value, got)
		_, err = unix.Getxattr(path, "user.big", make([]byte, 10))
		require.ErrorIs(t, err, unix.ERANGE)

		require.NoError(t, xattr.Remove(path, "user.big"))
		_, err = xattr.Get(path, "user.big")
		require.ErrorIs(t, err, unix.ENODATA)
		names, err := xattr.List(path)
		require.NoError(t, err)
		require.Contains(t, names, "user.empty")
		require.NotContains(t, names, "user.big")
	}
}

func checkLocks(t *testing.T, dir string) {
	one, two := open(t, dir+"/f", os.O_RDWR|os.O_CREATE).Fd(), open(t, dir+"/f", os.O_RDWR).Fd()
	require.NoError(t, unix.Flock(int(one), unix.LOCK_EX))
	require.ErrorIs(t, unix.Flock(int(two), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
	require.NoError(t, unix.Flock(int(one), unix.LOCK_UN))
	require.NoError(t, unix.Flock(int(two), unix.LOCK_SH|unix.LOCK_NB))

	lock := func(fd uintptr, start int64) error {
		return unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
	}
	require.NoError(t, lock(one, 0))
	require.ErrorIs(t, lock(two, 5), unix.EAGAIN)
	require.NoError(t, lock(two, 10))
}

func checkHoles(t *testing.T, dir string) {
	writeAt(t, dir+"/f", noise(4, 64*kib), 8*mib)
	require.NoError(t, os.Truncate(dir+"/f", 16*mib))
	fd := int(open(t, dir+"/f", os.O_RDWR).Fd())
	seek := func(from int64, whence int) int64 {
		at, err := unix.Seek(fd, from, whence)
		require.NoError(t, err)
		return at
	}
	require.EqualValues(t, 8*mib, seek(0, unix.SEEK_DATA))
	require.EqualValues(t, 8*mib+64*kib, seek(8*mib, unix.SEEK_HOLE))
	require.InDelta(t, 64*kib, 512*stat(t, dir+"/f").Blocks, 2*block)

	require.NoError(t, unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 8*mib, 32*kib))
	require.EqualValues(t, 8*mib+32*kib, seek(0, unix.SEEK_DATA))
	require.NoError(t, unix.Fallocate(fd, 0, 16*mib, mib))
	st := stat(t, dir+"/f")
	require.EqualValues(t, 17*mib, st.Size)
	require.GreaterOrEqual(t, 512*st.Blocks, int64(mib))
}

func checkLargeDirectory(t *testing.T, dir string) {
	var names []string
	for i := range 600 {
		names = append(names, fmt.Sprintf("%03d%s", i, strings.Repeat("n", i%200)))
		write(t, dir+"/"+names[i], nil)
	}
	require.Equal(t, names, list(t, dir))

	// Deleting while listing, as rm -r does, must skip nothing.
	listing := open(t, dir, os.O_RDONLY)
	for {
		batch, err := listing.Readdirnames(50)
		if err == io.EOF {
			break
		}
		require.NoError(t, err)
		for _, name := range batch {
			require.NoError(t, os.Remove(dir+"/"+name))
		}
	}
	require.Empty(t, list(t, dir))
}

func checkErrors(t *testing.T, dir string) {
	write(t, dir+"/full/f", nil)
	mkdir(t, dir+"/empty")
	require.ErrorIs(t, unix.Rmdir(dir+"/full"), unix.ENOTEMPTY)
	require.ErrorIs(t, unix.Rename(dir+"/empty", dir+"/full"), unix.ENOTEMPTY)
	require.ErrorIs(t, unix.Mkdir(dir+"/full", 0o755), unix.EEXIST)
	require.ErrorIs(t, unix.Unlink(dir+"/none"), unix.ENOENT)
	require.ErrorIs(t, unix.Mkdir(dir+"/"+strings.Repeat("n", 256), 0o755), unix.ENAMETOOLONG)
}
