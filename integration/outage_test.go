package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pkg/xattr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/faultfs"
	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// onNAS starts a mount whose backing holds the named files, each with its name as its content.
func onNAS(t *testing.T, flags []string, names ...string) (*harness.Mount, *faultfs.FS) {
	t.Helper()
	m := harness.New(t, flags...)
	nas := onFaultyDisk(t, m)
	for _, name := range names {
		write(t, nas.Source+"/"+name, []byte(name))
	}
	m.ExpectWarnings()
	m.Start()
	return m, nas
}

func rootField(t *testing.T, m *harness.Mount, field string) string {
	t.Helper()
	value, err := xattr.Get(m.Dir, "user.hybridfs."+field)
	require.NoError(t, err)
	return string(value)
}

func awaitBacking(t *testing.T, m *harness.Mount, state string) {
	t.Helper()
	harness.Await(t, "backing to be "+state, func() bool { return rootField(t, m, "backing_state") == state })
}

func scrape(t *testing.T, m *harness.Mount) string {
	t.Helper()
	response, err := http.Get(regexp.MustCompile(`http://\S+/metrics`).FindString(m.Log()))
	require.NoError(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return string(text)
}

// requireReported checks all the ways in which a user learns that backing is missing.
func requireReported(t *testing.T, m *harness.Mount, state string) {
	t.Helper()
	awaitBacking(t, m, state)
	assert.Equal(t, "backing failing", rootField(t, m, "health"))
	assert.Contains(t, m.Run("stats", m.Dir), "backing is "+state)
	assert.Contains(t, m.Run("top", "--interval=100ms", m.Dir), "backing is "+state)
	metrics := scrape(t, m)
	assert.Contains(t, metrics, "\nhybridfs_healthy 0\n")
	assert.Contains(t, metrics, fmt.Sprintf("\nhybridfs_backing_state{state=%q} 1\n", state))
}

// requireOneOutage waits for the return without touching the mount.
func requireOneOutage(t *testing.T, m *harness.Mount, state string) {
	t.Helper()
	harness.Await(t, "the return to be logged", func() bool { return strings.Contains(m.Log(), "backing is back") })
	awaitBacking(t, m, "ok")
	assert.Equal(t, "ok", rootField(t, m, "health"))
	assert.Equal(t, 1, strings.Count(m.Log(), "backing is "+state))
	assert.Equal(t, 1, strings.Count(m.Log(), "backing is back"))
}

// caller is a program that is expected to wait in the mount.
type caller struct {
	cmd    *exec.Cmd
	exited chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

func startCaller(t *testing.T, args ...string) *caller {
	t.Helper()
	c := &caller{cmd: exec.Command(args[0], args[1:]...), exited: make(chan struct{})}
	c.cmd.Stdout, c.cmd.Stderr = c, c
	require.NoError(t, c.cmd.Start())
	go func() {
		_ = c.cmd.Wait()
		close(c.exited)
	}()
	t.Cleanup(func() { _ = c.cmd.Process.Kill() })
	return c
}

func (c *caller) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.output.Write(p)
}

func (c *caller) said() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.output.String()
}

func (c *caller) gone() bool {
	select {
	case <-c.exited:
		return true
	default:
		return false
	}
}

func (c *caller) signal(t *testing.T, signal syscall.Signal) {
	t.Helper()
	require.NoError(t, c.cmd.Process.Signal(signal), "%v ended by itself: %s", c.cmd.Args, c.said())
}

func (c *caller) wait(t *testing.T) syscall.WaitStatus {
	t.Helper()
	harness.Await(t, fmt.Sprint(c.cmd.Args, " to end"), c.gone)
	return c.cmd.ProcessState.Sys().(syscall.WaitStatus)
}

func (c *caller) requireEndsOn(t *testing.T, signal syscall.Signal) {
	t.Helper()
	c.signal(t, signal)
	require.Equal(t, signal, c.wait(t).Signal(), c.said())
}

// startStuck returns once the program's request has reached the hung NAS. Backing
// must be known to be hung, or the call that it waits for could be the probe.
func startStuck(t *testing.T, nas *faultfs.FS, args ...string) *caller {
	t.Helper()
	before := nas.Stuck()
	c := startCaller(t, args...)
	harness.Await(t, fmt.Sprint(args, " to reach backing"), func() bool { return nas.Stuck() > before })
	return c
}

func TestBackingThatIsAwayIsReported(t *testing.T) {
	t.Parallel()
	m, nas := onNAS(t, []string{"--metrics=0", "--revalidate=1ms"}, "cached", "cold")
	m.Run("warm", m.Path("cached"))
	cached := open(t, m.Path("cached"), os.O_RDONLY)
	assert.Equal(t, "ok", rootField(t, m, "backing_state"))

	nas.Away()
	_, err := os.ReadFile(m.Path("cold"))
	require.ErrorIs(t, err, unix.EHOSTDOWN)
	requireReported(t, m, "away")
	text, err := io.ReadAll(cached)
	require.NoError(t, err)
	assert.Equal(t, "cached", string(text))

	nas.Heal()
	requireOneOutage(t, m, "away")
	requireContent(t, m.Path("cold"), []byte("cold"))
}

func TestAHungBackingHoldsUpOnlyWhatNeedsIt(t *testing.T) {
	t.Parallel()
	m, nas := onNAS(t, []string{"--metrics=0", "--revalidate=1ms", held}, "cached", "a", "b", "c", "d", "e")
	m.Run("warm", m.Path("cached"))
	write(t, m.Path("dirty"), []byte("dirty"))
	cached := open(t, m.Path("cached"), os.O_RDONLY)

	nas.Hang()
	requireReported(t, m, "hung")
	text, err := io.ReadAll(cached)
	require.NoError(t, err)
	assert.Equal(t, "cached", string(text))
	require.NoError(t, cached.Close())

	killed, terminated := startStuck(t, nas, "cat", m.Path("a")), startStuck(t, nas, "cat", m.Path("b"))
	command := startStuck(t, nas, m.Binary, "stats", m.Path("c"))
	// These shells catch SIGUSR1. The kernel interrupts a request for the first signal only.
	script := `trap : USR1; read line <"$0"; echo "$line"`
	twice, survivor := startStuck(t, nas, "sh", "-c", script, m.Path("d")), startStuck(t, nas, "sh", "-c", script, m.Path("e"))
	survivor.signal(t, unix.SIGUSR1)
	twice.signal(t, unix.SIGUSR1)
	killed.requireEndsOn(t, unix.SIGKILL)
	terminated.requireEndsOn(t, unix.SIGTERM)
	command.requireEndsOn(t, unix.SIGTERM)
	twice.requireEndsOn(t, unix.SIGTERM)
	require.False(t, survivor.gone(), survivor.said())

	nas.Heal()
	assert.Zero(t, survivor.wait(t))
	assert.Equal(t, "e\n", survivor.said())
	requireOneOutage(t, m, "hung")
	m.Stop()
	requireContent(t, nas.Source+"/dirty", []byte("dirty"))
}

// The kernel trusts its names for an hour here, so it shows a late change only if it is told.
func TestTheChangesOfKilledCallersLandWhole(t *testing.T) {
	t.Parallel()
	m, nas := onNAS(t, []string{"--revalidate=1h"}, "mode", "size", "direct", "cold")
	mkdir(t, nas.Source+"/dir")
	require.Empty(t, list(t, m.Path("dir")))
	require.NoFileExists(t, m.Path("dir/made"))
	for _, name := range []string{"mode", "size", "direct"} {
		stat(t, m.Path(name))
	}

	nas.Hang()
	first := startCaller(t, "stat", m.Path("cold"))
	awaitBacking(t, m, "hung")
	for _, c := range []*caller{
		first,
		startStuck(t, nas, "chmod", "600", m.Path("mode")),
		startStuck(t, nas, "dd", "iflag=direct", "if="+m.Path("direct"), "of=/dev/null"),
		startStuck(t, nas, "touch", m.Path("dir/made")),
		// This one must not start now: the kernel would never learn the new size.
		startCaller(t, "truncate", "--size=1", m.Path("size")),
	} {
		c.requireEndsOn(t, unix.SIGKILL)
	}

	nas.Heal()
	for _, root := range []string{nas.Source, m.Dir} {
		harness.Await(t, "the changes to show in "+root, func() bool {
			_, err := os.Stat(root + "/dir/made")
			return err == nil && len(list(t, root+"/dir")) == 1 && stat(t, root+"/mode").Mode&0o777 == 0o600
		})
		requireContent(t, root+"/size", []byte("size"))
	}
}

func TestUnmountingAHungMountCanBeInterrupted(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--force=false", "--force", "--lazy"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			m, nas := onNAS(t, []string{"--revalidate=1h", held}, "cold")
			write(t, m.Path("dirty"), []byte("dirty"))
			stat(t, m.Path("cold"))
			nas.Hang()
			startStuck(t, nas, "cat", m.Path("cold")).requireEndsOn(t, unix.SIGKILL)

			if flag == "--lazy" {
				m.Run("umount", flag, m.Dir)
			} else {
				var umount *caller
				harness.Await(t, "umount to say why it waits", func() bool {
					// A child that a parallel test has forked can keep the mount busy for a moment.
					if umount == nil || umount.gone() && strings.Contains(umount.said(), "in use") {
						umount = startCaller(t, m.Binary, "umount", flag, m.Dir)
					}
					return strings.Contains(umount.said(), "backing is hung")
				})
				umount.requireEndsOn(t, unix.SIGTERM)
			}
			assert.False(t, harness.Mounted(t, m.Dir))

			nas.Heal()
			assert.Zero(t, m.Release().Wait(t))
			requireContent(t, nas.Source+"/dirty", []byte("dirty"))
		})
	}
}

func TestMountingAHungBackingCanBeInterrupted(t *testing.T) {
	t.Parallel()
	m := harness.New(t)
	nas := onFaultyDisk(t, m)
	nas.Hang()
	mount := startStuck(t, nas, m.Binary, "mount", "--foreground", "--cache", m.Cache, m.Backing, m.Dir)
	mount.signal(t, unix.SIGTERM)
	harness.Await(t, "mount to give up", func() bool { return strings.Contains(mount.said(), "does not answer") })
	nas.Heal() // unlike NFS, this backing holds on to the thread that asked it
	assert.Equal(t, 1, mount.wait(t).ExitStatus())
	assert.NoDirExists(t, m.Cache)
}

func TestAWriterOfADirtyFileDoesNotWaitForAHungBacking(t *testing.T) {
	t.Parallel()
	m, nas := onNAS(t, []string{"--write-policy=persist", held, "--revalidate=1h"}, "f")
	file := open(t, m.Path("f"), os.O_WRONLY)
	store := func(key int) error {
		_, err := file.WriteAt(noise(key, block), 0)
		return errors.Join(err, unix.SyncFileRange(int(file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT))
	}
	require.NoError(t, store(1))
	require.NoError(t, file.Sync())
	nas.Hang()
	time.Sleep(1100 * time.Millisecond) // what is known of backing's free space is out of date now
	done := make(chan error, 1)
	go func() { done <- store(2) }()
	harness.Await(t, "the write", func() bool { return len(done) > 0 })
	require.NoError(t, <-done)
	nas.Heal()
	require.NoError(t, file.Close())
	m.Stop()
	requireContent(t, nas.Source+"/f", noise(2, block))
}
