package integration

import (
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/pkg/xattr"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// share mounts a directory at point through sshfs, which talks to an
// sftp-server over pipes. It returns the way to unmount it.
func share(t *testing.T, dir, point string) (unmount func()) {
	t.Helper()
	harness.NeedTool(t, "sshfs")
	places := []string{"/usr/lib/openssh/sftp-server", "/usr/libexec/openssh/sftp-server", "/usr/lib/ssh/sftp-server"}
	found := slices.IndexFunc(places, func(path string) bool { return unix.Access(path, unix.X_OK) == nil })
	harness.Need(t, found >= 0, "OpenSSH's sftp-server")

	server := exec.Command(places[found])
	client := exec.Command("sshfs", "-f", "-o", "passive,dir_cache=no,attr_timeout=0,entry_timeout=0", ":"+dir, point)
	client.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	requests, err := server.StdinPipe()
	require.NoError(t, err)
	replies, err := server.StdoutPipe()
	require.NoError(t, err)
	client.Stdin, client.Stdout, client.Stderr = replies, requests, os.Stderr
	require.NoError(t, server.Start())
	require.NoError(t, client.Start())
	requests.Close()
	end := func() {
		_ = client.Process.Kill()
		_ = client.Wait()
		_ = server.Wait()
	}
	t.Cleanup(end)
	harness.Await(t, "sshfs", func() bool { return harness.Mounted(t, point) })
	return func() {
		harness.Unmount(t, point)
		end()
	}
}

// Case 23.
func TestNetworkBackingSurvivesItsOwnRemount(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		server := harness.Dir(t)
		old, fresh := fileSet{dir: "old", count: 10, size: 4 * block}, fileSet{dir: "fresh", count: 10, size: 4*block + 9, key: 1}
		old.each(t, server, write)
		unmount := share(t, server, m.Backing)
		m.ExpectWarnings()
		m.With(held).Start()
		m.Run("warm", m.Dir)
		fresh.each(t, m.Dir, writeSynced)
		require.NoError(t, os.Rename(m.Path("fresh"), m.Path("moved")))
		fresh.dir = "moved"
		syncPath(t, m.Dir)
		require.ErrorIs(t, xattr.Set(m.Path(old.name(0)), "user.colour", []byte("red")), unix.ENOTSUP)
		dirty := fileSet{dir: "dirty", count: 10, size: 4 * block, key: 2}
		dirty.each(t, m.Dir, write)
		killDirty(t, m, dirty.names()...)

		// sshfs numbers files as it meets them, so now they have each other's numbers.
		unmount()
		share(t, server, m.Backing)
		for i := range old.count {
			stat(t, m.BackingPath(fresh.name(i)))
			stat(t, m.BackingPath(old.name(old.count-1-i)))
		}
		m.Start()
		for range 2 {
			require.Equal(t, []string{"dirty", "moved", "old"}, list(t, m.Dir))
		}
		fresh.each(t, m.Dir, requireServed)
		dirty.each(t, m.Dir, requireServed)
		requireAllHits(t, m, old)
		m.Stop()
		fresh.each(t, server, requireContent)
		dirty.each(t, server, requireContent)
		old.each(t, server, requireContent)
	})
}

// This is how git and maildir publish a file, and sshfs gives every file a link count of 1.
func TestLinkingAndUnlinkingOnSharedBackingKeepsTheData(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		server := harness.Dir(t)
		write(t, server+"/one", nil)
		require.NoError(t, os.Link(server+"/one", server+"/other"))
		share(t, server, m.Backing)
		m.ExpectWarnings()
		m.With(held).Start()

		write(t, m.Path("draft"), noise(1, 3*block))
		require.NoError(t, os.Link(m.Path("draft"), m.Path("final")))
		require.NoError(t, os.Remove(m.Path("draft")))
		requireContent(t, m.Path("final"), noise(1, 3*block))
		write(t, m.Path("one"), noise(2, block))
		require.NoError(t, os.Remove(m.Path("one")))

		m.Stop()
		requireContent(t, server+"/final", noise(1, 3*block))
		requireContent(t, server+"/other", noise(2, block))
	})
}

func TestTwoClientsSeeEachOthersSyncedWrites(t *testing.T) {
	underEach(t, []string{"through", "flush"}, func(t *testing.T, one *harness.Mount) {
		server := harness.Dir(t)
		two := harness.New(t, one.With(held, "--revalidate=0").Flags...)
		for _, client := range []*harness.Mount{one, two} {
			share(t, server, client.Backing)
			client.Start()
		}

		writer, reader := one, two
		for round, size := range []int{4 * block, 6*block + 1, 2 * block, 2 * block} {
			if round == 3 {
				time.Sleep(1100 * time.Millisecond) // SFTP has whole seconds, and the size will not tell
			}
			writeSynced(t, writer.Path("f"), noise(round, size))
			requireContent(t, server+"/f", noise(round, size))
			requireContent(t, reader.Path("f"), noise(round, size))
			reader.Run("warm", reader.Path("f"))
			writer.Run("warm", writer.Path("f"))
			writer, reader = reader, writer
		}

		require.NoError(t, os.Rename(one.Path("f"), one.Path("g")))
		require.Equal(t, []string{"g"}, list(t, two.Dir))
		requireContent(t, two.Path("g"), noise(3, 2*block))
		require.NoError(t, os.Remove(two.Path("g")))
		require.NoFileExists(t, one.Path("g"))
		one.Stop()
		two.Stop()
		require.Empty(t, list(t, server))
	})
}

func TestPersistOnSharedBackingWarns(t *testing.T) {
	t.Parallel()
	m := harness.New(t, "--write-policy=persist")
	share(t, harness.Dir(t), m.Backing)
	result := m.StartInBackground()
	require.Zero(t, result.Code, result.Stderr)
	m.Stop()
	require.Contains(t, result.Stderr, "other")
}
