package integration

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// The tests in this file keep a file open through the mount while others use it in backing.

const briefly = "--revalidate=100ms"

// outlast waits until the kernel trusts nothing of a mount with briefly.
func outlast() { time.Sleep(200 * time.Millisecond) }

func appendTo(t *testing.T, path, text string) error {
	file := open(t, path, os.O_WRONLY|os.O_APPEND)
	_, err := file.WriteString(text)
	return errors.Join(err, file.Close())
}

func TestAFileInUseStaysOneFile(t *testing.T) {
	t.Parallel()
	for name, meddle := range map[string]func(t *testing.T, path string) error{
		"chmod":  func(_ *testing.T, path string) error { return os.Chmod(path, 0o600) },
		"link":   func(_ *testing.T, path string) error { return os.Link(path, path+".too") },
		"touch":  func(_ *testing.T, path string) error { return os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)) },
		"append": func(t *testing.T, path string) error { return appendTo(t, path, "more") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := harness.New(t, briefly)
			write(t, m.BackingPath("f"), []byte("........"))
			m.Start()
			first := open(t, m.Path("f"), os.O_RDWR)
			require.NoError(t, unix.Flock(int(first.Fd()), unix.LOCK_EX))
			_, err := io.ReadAll(first)
			require.NoError(t, err)
			nextTick()
			require.NoError(t, meddle(t, m.BackingPath("f")))
			want, err := os.ReadFile(m.BackingPath("f"))
			require.NoError(t, err)
			outlast()

			second := open(t, m.Path("f"), os.O_RDWR)
			require.ErrorIs(t, unix.Flock(int(second.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
			requireContent(t, m.Path("f"), want)
			for i, file := range []*os.File{second, first} {
				want[i] = 'a'
				_, err := file.WriteAt(want[i:i+1], int64(i))
				require.NoError(t, errors.Join(err, file.Sync()))
			}
			requireContent(t, m.BackingPath("f"), want)
		})
	}
}

func TestAnMtimeSetInBackingShowsOnceTheFileIsClosed(t *testing.T) {
	t.Parallel()
	m := harness.New(t, briefly)
	write(t, m.BackingPath("f"), []byte("data"))
	require.NoError(t, os.Link(m.BackingPath("f"), m.BackingPath("link")))
	m.Start()
	file := open(t, m.Path("f"), os.O_RDONLY)
	stat(t, m.Path("link"))
	require.NoError(t, os.Chtimes(m.BackingPath("f"), time.Time{}, time.Unix(1e9, 0)))
	outlast()
	// The kernel sends its own idea of the mtime after a rename.
	require.NoError(t, os.Rename(m.Path("f"), m.Path("g")))
	require.NoError(t, file.Close())
	harness.Await(t, "the new mtime", func() bool { return stat(t, m.Path("g")).Mtim.Sec == 1e9 })
	m.Stop()
	require.EqualValues(t, 1e9, stat(t, m.BackingPath("g")).Mtim.Sec)
}

func TestAnAppendNeverCoversAnothers(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{
		"revalidated": {briefly}, "uncached": {"--revalidate=0", "--write-policy=through"}, "unaware": {"--revalidate=1h"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := harness.New(t, flags...)
			write(t, m.BackingPath("log"), []byte("one "))
			m.Start()
			file := open(t, m.Path("log"), os.O_WRONLY|os.O_APPEND)
			requireContent(t, m.Path("log"), []byte("one "))
			require.NoError(t, appendTo(t, m.BackingPath("log"), "theirs "))
			outlast()
			_, err := file.WriteString("ours")
			if err = errors.Join(err, file.Sync(), file.Close()); name != "unaware" {
				require.NoError(t, err)
				requireContent(t, m.BackingPath("log"), []byte("one theirs ours"))
				return
			}
			m.ExpectWarnings()
			require.ErrorIs(t, err, unix.ESTALE)
			requireContent(t, m.Cache+"/set-aside/log", []byte("one ours"))
			harness.Await(t, "their version", func() bool {
				text, _ := os.ReadFile(m.Path("log"))
				return string(text) == "one theirs "
			})
		})
	}
}

func TestAFileThatShrankInBackingTakesNoWriteToItsOldCopy(t *testing.T) {
	t.Parallel()
	m := harness.New(t, briefly)
	m.ExpectWarnings()
	write(t, m.BackingPath("f"), []byte("a long text"))
	m.Start()
	old := open(t, m.Path("f"), os.O_RDWR)
	write(t, m.BackingPath("f"), []byte("short"))
	outlast()
	requireContent(t, m.Path("f"), []byte("short"))
	_, err := old.ReadAt(make([]byte, 8), 0)
	require.ErrorIs(t, err, unix.ESTALE, "zeros would follow the text")
	_, err = old.WriteAt([]byte("ALL OF THAT"), 0)
	require.ErrorIs(t, errors.Join(err, old.Sync()), unix.ESTALE)
	_ = old.Close() // it may repeat the error
	m.Stop()
	requireContent(t, m.BackingPath("f"), []byte("short"))
}

func TestAFileHandleOpensNoOtherFileInANewCache(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	m := harness.New(t)
	write(t, m.BackingPath("a"), nil)
	write(t, m.BackingPath("b"), nil)
	m.Start()
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, m.Path("a"), 0)
	require.NoError(t, err)
	// A new cache gives the same numbers out again.
	m.Stop()
	require.NoError(t, os.RemoveAll(m.Cache))
	m.Start()
	stat(t, m.Path("b"))
	fd, err := unix.OpenByHandleAt(int(open(t, m.Dir, os.O_RDONLY).Fd()), handle, unix.O_RDONLY|unix.O_CLOEXEC)
	defer unix.Close(fd)
	require.ErrorIs(t, err, unix.ESTALE)
}

func TestAListingExpiresThoughTheDirectorysMtimeStays(t *testing.T) {
	t.Parallel()
	m := harness.New(t, briefly)
	write(t, m.BackingPath("d/old"), nil)
	still := func() { require.NoError(t, os.Chtimes(m.BackingPath("d"), time.Time{}, time.Unix(1e9, 0))) }
	still()
	m.Start()
	require.Equal(t, []string{"old"}, list(t, m.Path("d")))
	write(t, m.BackingPath("d/new"), nil)
	still()
	harness.Await(t, "the new name", func() bool { return slices.Contains(list(t, m.Path("d")), "new") })
}

// heldInBacking lists what the daemon has open below the root of backing.
func heldInBacking(t *testing.T, m *harness.Mount) (names []string) {
	dir := fmt.Sprintf("/proc/%d/fd/", m.Pid())
	for _, fd := range list(t, dir) {
		if target, _ := os.Readlink(dir + fd); strings.HasPrefix(target, m.Backing+"/") {
			names = append(names, strings.TrimPrefix(target, m.Backing+"/"))
		}
	}
	return names
}

func TestTheDaemonHoldsOnlyWhatAProgramHolds(t *testing.T) {
	t.Parallel()
	m := harness.New(t, briefly, running)
	film := noise(1, 12*mib)
	write(t, m.BackingPath("d/playing"), film)
	write(t, m.BackingPath("d/read"), noise(2, block))
	m.Start()
	player := open(t, m.Path("d/playing"), os.O_RDONLY)
	_, err := player.Read(make([]byte, block))
	require.NoError(t, err)
	requireContent(t, m.Path("d/read"), noise(2, block))
	writeSynced(t, m.Path("d/written"), noise(3, block))
	write(t, m.Path("d/removed"), noise(4, block))
	require.NoError(t, errors.Join(os.Chmod(m.Path("d/removed"), 0o600), os.Remove(m.Path("d/removed"))))
	harness.Await(t, "idle descriptors to close", func() bool { return slices.Equal(heldInBacking(t, m), []string{"d/playing"}) })

	require.NoError(t, os.Remove(m.BackingPath("d/playing")))
	outlast()
	rest, err := io.ReadAll(player)
	require.NoError(t, errors.Join(err, player.Close()))
	require.True(t, slices.Equal(film[block:], rest))
	harness.Await(t, "the last descriptor to close", func() bool { return len(heldInBacking(t, m)) == 0 })
}

func TestWhatIsReadDuringALargeWriteInBackingIsNotKept(t *testing.T) {
	t.Parallel()
	const size = 128 * mib
	m := harness.New(t, "--revalidate=0", "--policy=lru")
	backing := open(t, m.BackingPath("f"), os.O_RDWR|os.O_CREATE)
	require.NoError(t, backing.Truncate(size))
	m.Start()
	nextTick()
	before, done := stat(t, backing.Name()).Mtim, make(chan error)
	data := slices.Repeat([]byte{1}, size)
	go func() {
		_, err := backing.Write(data)
		done <- err
	}()
	harness.Await(t, "the write to start", func() bool { return stat(t, backing.Name()).Mtim != before })
	last := func() byte {
		file, p := open(t, m.Path("f"), os.O_RDONLY), []byte{9}
		_, err := file.ReadAt(p, size-1)
		require.NoError(t, errors.Join(err, file.Close()))
		return p[0]
	}
	last()
	require.NoError(t, <-done)
	require.EqualValues(t, 1, last())
}

func TestANestedFileSystemThatIsLateGetsItsDirtyData(t *testing.T) {
	t.Parallel()
	m := harness.New(t, "--write-policy=persist", held)
	disk := harness.Dir(t) + "/disk"
	harness.Tmpfs(t, disk, 32*mib)
	plugIn := func(dir string) {
		mkdir(t, m.BackingPath(dir))
		require.NoError(t, unix.Mount(disk, m.BackingPath(dir), "", unix.MS_BIND, ""))
	}
	plugIn("a/sub")
	m.Start()
	stat(t, m.Path("a/sub"))
	require.NoError(t, os.Rename(m.Path("a"), m.Path("z")))
	writeSynced(t, m.Path("z/sub/f"), noise(1, 3*block))
	killDirty(t, m)
	require.NoError(t, unix.Unmount(m.BackingPath("z/sub"), unix.MNT_DETACH))
	requireRefusal(t, m.StartInBackground(), 1, "not mounted")
	require.Empty(t, list(t, m.BackingPath("z/sub")))
	plugIn("z/sub")
	m.Start()
	m.Stop()
	requireContent(t, disk+"/f", noise(1, 3*block))
	require.Contains(t, m.Log(), "files_to_write_back=1", "the log says what the recovery did")
}

func TestACopyOfBackingIsAdoptedAtTheUsersWord(t *testing.T) {
	t.Parallel()
	m := harness.New(t, "--write-policy=persist", held)
	want := noise(1, 4*block)
	write(t, m.BackingPath("d/f"), want)
	m.Start()
	writeAt(t, m.Path("d/f"), noise(2, block), block)
	copy(want[block:], noise(2, block))
	write(t, m.Path("d/new"), noise(3, block))
	killDirty(t, m, "d/f", "d/new")
	require.NoError(t, os.Rename(m.Backing, m.Backing+".old"))
	harness.Run(t, "cp", "-a", m.Backing+".old", m.Backing)
	requireRefusal(t, m.StartInBackground(), 1, "--adopt")
	m.Run("recover", "--cache", m.Cache, "--adopt", m.Backing)
	requireContent(t, m.BackingPath("d/f"), want)
	requireContent(t, m.BackingPath("d/new"), noise(3, block))
	m.Start()
}

func TestBackingThatCannotTakeAWriteSaysSoToTheWriter(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		harness.Tmpfs(t, m.Backing, 32*mib)
		const immutable, appendOnly = 0x10, 0x20
		for name, flags := range map[string]int{"frozen": immutable, "journal": appendOnly, "plain": 0} {
			write(t, m.BackingPath(name), []byte("old "))
			file := open(t, m.BackingPath(name), os.O_RDONLY)
			require.NoError(t, errors.Join(unix.IoctlSetPointerInt(int(file.Fd()), unix.FS_IOC_SETFLAGS, flags), file.Close()))
		}
		m.ExpectWarnings()
		m.Start()
		// The kernel turns an error in its own write-back into EIO, so the log has the cause.
		require.ErrorIs(t, appendTo(t, m.Path("frozen"), "new"), unix.EIO)
		require.Contains(t, m.Log(), unix.EPERM.Error())
		require.ErrorIs(t, os.Chtimes(m.Path("frozen"), time.Time{}, time.Unix(1e9, 0)), unix.EPERM)
		require.NoError(t, appendTo(t, m.Path("journal"), "new"))
		requireContent(t, m.BackingPath("journal"), []byte("old new"))
		require.ErrorIs(t, os.Truncate(m.Path("journal"), 0), unix.EPERM)
		file := open(t, m.Path("journal"), os.O_WRONLY)
		_, err := file.WriteString("OLD")
		require.ErrorIs(t, errors.Join(err, file.Close()), unix.EIO)
		m.Stop()

		require.NoError(t, unix.Mount("", m.Backing, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY, ""))
		m.Start()
		require.ErrorIs(t, appendTo(t, m.Path("plain"), "new"), unix.EIO)
		require.Contains(t, m.Log(), unix.EROFS.Error())
	})
}

func TestASquashedRootMakesNoFileThatItsMakerCannotUse(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t)
	harness.NeedTool(t, "setpriv")
	m := harness.New(t, "--allow-other")
	m.ExpectWarnings()
	m.Wrapper = []string{"setpriv", "--bounding-set=-chown,-dac_override,-dac_read_search,-fowner,-fsetid"}
	require.NoError(t, os.Chmod(m.Backing, 0o777))
	write(t, m.BackingPath("hers"), []byte("old"))
	require.NoError(t, os.Chown(m.BackingPath("hers"), alice, alice))
	m.Start()
	for _, cmd := range []*exec.Cmd{as(alice, nil, "mkdir", m.Path("d")), as(alice, nil, "truncate", "-s0", m.Path("hers"))} {
		require.NotZero(t, harness.Try(t, cmd).Code, "%q", cmd.Args)
	}
	require.Equal(t, []string{"hers"}, list(t, m.Backing))
	require.Contains(t, m.Log(), "no_root_squash")
}
