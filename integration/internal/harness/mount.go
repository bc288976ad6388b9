package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Mount is a backing directory, a cache and a mount point, with the daemons
// that serve them one after another. Its fields may change between daemons.
//
// When the test ends it is unmounted and its cache checked. A warning in a
// daemon's log then fails the test, unless it was expected.
type Mount struct {
	Backing, Cache, Dir string

	Binary   string
	Flags    []string
	Wrapper  []string      // a command that execs the daemon, such as prlimit
	Lifetime time.Duration // after which a daemon counts as hung

	t              *testing.T
	log            string
	daemon         *Daemon
	daemons        []*Daemon
	expectWarnings bool
	expectDamage   bool
	inBackground   bool
	closed         bool
}

// Daemon is one run of hybridfs mount --foreground.
type Daemon struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// New prepares a mount with a small cache, and does not start it.
func New(t *testing.T, flags ...string) *Mount {
	t.Helper()
	NeedFUSE(t)
	dir := Dir(t)
	m := &Mount{
		Backing:  filepath.Join(dir, "backing"),
		Cache:    filepath.Join(dir, "cache"),
		Dir:      filepath.Join(dir, "mnt"),
		Binary:   Binary(t),
		Flags:    []string{"--cache-size=32MiB"},
		Lifetime: 3 * Patience(),
		t:        t,
		log:      filepath.Join(dir, "log"),
	}
	require.NoError(t, os.Mkdir(m.Backing, 0o755))
	require.NoError(t, os.Mkdir(m.Dir, 0o755))
	require.NoError(t, os.WriteFile(m.log, nil, 0o600))
	t.Cleanup(m.Close)
	return m.With(flags...)
}

// Start prepares a mount and starts it.
func Start(t *testing.T, flags ...string) *Mount {
	t.Helper()
	m := New(t, flags...)
	m.Start()
	return m
}

// Path names a file in the mount.
func (m *Mount) Path(name string) string { return filepath.Join(m.Dir, name) }

// BackingPath names a file in the backing directory.
func (m *Mount) BackingPath(name string) string { return filepath.Join(m.Backing, name) }

// With sets flags, each as --name or --name=value, for the daemons to come.
func (m *Mount) With(flags ...string) *Mount {
	for _, flag := range flags {
		name, _, _ := strings.Cut(flag, "=")
		m.Flags = append(slices.DeleteFunc(m.Flags, func(old string) bool { return strings.HasPrefix(old+"=", name+"=") }), flag)
	}
	return m
}

// ExpectWarnings lets the daemons log warnings and errors.
func (m *Mount) ExpectWarnings() { m.expectWarnings = true }

// ExpectDamage also excuses the mount from ending with a clean unmount and a sound cache.
func (m *Mount) ExpectDamage() { m.expectWarnings, m.expectDamage = true, true }

func (m *Mount) command(extra ...string) *exec.Cmd {
	args := slices.Concat(m.Wrapper, []string{m.Binary, "mount", "--cache", m.Cache}, m.Flags, extra, []string{m.Backing, m.Dir})
	return exec.Command(args[0], args[1:]...)
}

// Start runs a daemon and waits until the mount answers.
func (m *Mount) Start() {
	t := m.t
	t.Helper()
	log, err := os.OpenFile(m.log, os.O_WRONLY|os.O_APPEND, 0)
	require.NoError(t, err)
	defer log.Close()

	d := &Daemon{cmd: m.command("--foreground"), exited: make(chan struct{})}
	d.cmd.Stdout, d.cmd.Stderr = log, log
	d.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	require.NoError(t, d.cmd.Start())
	// SIGQUIT leaves the goroutines in the log, and frees whoever is stuck in the mount.
	watchdog := time.AfterFunc(m.Lifetime, func() { d.Signal(syscall.SIGQUIT) })
	go func() {
		_ = d.cmd.Wait()
		watchdog.Stop()
		close(d.exited)
	}()
	m.daemon, m.daemons = d, append(m.daemons, d)

	Await(t, "the mount", func() bool {
		require.False(t, d.gone(), "the daemon exited instead of mounting")
		_, err := readStats(m.Dir)
		return err == nil
	})
}

// StartInBackground runs the mount command as a user does, whatever comes of it.
func (m *Mount) StartInBackground() Result {
	m.t.Helper()
	result := Try(m.t, m.command())
	m.inBackground = m.inBackground || result.Code == 0
	return result
}

// Try runs a hybridfs command, whatever its exit status.
func (m *Mount) Try(args ...string) Result {
	m.t.Helper()
	return Try(m.t, exec.Command(m.Binary, args...))
}

// Run runs a hybridfs command that has to succeed.
func (m *Mount) Run(args ...string) string {
	m.t.Helper()
	return Run(m.t, m.Binary, args...)
}

// Stop unmounts with hybridfs umount, and requires that all went well.
func (m *Mount) Stop() {
	m.t.Helper()
	result := m.TryStop()
	require.Zero(m.t, result.Code, "umount: %s", result.Stderr)
	if d := m.Release(); d != nil {
		require.Zero(m.t, d.Wait(m.t), "the daemon's exit status")
	}
}

// TryStop runs hybridfs umount, whatever comes of it.
func (m *Mount) TryStop() Result {
	m.t.Helper()
	result := m.Try("umount", m.Dir)
	// A child that a parallel test has forked holds our descriptors until it execs.
	for try := 0; try < 50 && result.Code != 0 && isBusy(result.Stderr); try++ {
		time.Sleep(100 * time.Millisecond)
		result = m.Try("umount", m.Dir)
	}
	return result
}

func isBusy(message string) bool {
	return strings.Contains(message, "busy") || strings.Contains(message, "in use")
}

// Restart unmounts and mounts again, which also empties the kernel's caches.
func (m *Mount) Restart() {
	m.t.Helper()
	m.Stop()
	m.Start()
}

// Kill ends the daemon as kill -9 does, and clears the mount point.
func (m *Mount) Kill() {
	m.t.Helper()
	m.Release().Kill(m.t)
	Detach(m.t, m.Dir)
}

// Release hands over the running daemon, for a test that ends it in its own way.
func (m *Mount) Release() *Daemon {
	d := m.daemon
	m.daemon = nil
	return d
}

// Pid is the running daemon's process id.
func (m *Mount) Pid() int { return m.daemon.cmd.Process.Pid }

// Log is what the daemons have logged so far.
func (m *Mount) Log() string {
	m.t.Helper()
	text, err := os.ReadFile(m.log)
	require.NoError(m.t, err)
	return string(text)
}

// Check requires that the unmounted cache is sound.
func (m *Mount) Check() {
	m.t.Helper()
	m.Run("check", "--cache", m.Cache)
}

// Close is the clean-up, which may be brought forward.
func (m *Mount) Close() {
	if m.closed {
		return
	}
	m.closed = true
	defer m.judgeLog()
	defer func() {
		for _, d := range m.daemons {
			d.Kill(m.t)
		}
	}()
	if m.inBackground && Mounted(m.t, m.Dir) {
		m.TryStop() // the only hold on a daemon that is no child of ours
	}
	if m.t.Failed() || m.t.Skipped() || m.expectDamage || len(m.daemons) == 0 {
		return
	}
	if Mounted(m.t, m.Dir) {
		m.Stop()
	}
	m.Check()
}

func (m *Mount) judgeLog() {
	log := m.Log()
	alarms := []string{"DATA RACE", "panic:", "fatal error:", "SIGQUIT"}
	if !m.expectWarnings {
		alarms = append(alarms, "level=WARN", "level=ERROR")
	}
	for _, alarm := range alarms {
		assert.False(m.t, strings.Contains(log, alarm), "the daemon logged %q", alarm)
	}
	if m.t.Failed() {
		const most = 32 << 10
		if len(log) > 2*most {
			log = log[:most] + "\n[...]\n" + log[len(log)-most:]
		}
		m.t.Logf("log of hybridfs mount %s:\n%s", strings.Join(m.Flags, " "), log)
	}
}

// Signal sends a signal, unless the daemon is gone.
func (d *Daemon) Signal(signal syscall.Signal) { _ = d.cmd.Process.Signal(signal) }

// Kill ends the daemon as kill -9 does, and leaves the mount point dead.
func (d *Daemon) Kill(t *testing.T) {
	t.Helper()
	d.Signal(syscall.SIGKILL)
	d.Wait(t)
}

// Wait returns the daemon's exit status.
func (d *Daemon) Wait(t *testing.T) int {
	t.Helper()
	select {
	case <-d.exited:
	case <-time.After(Patience()):
		d.Signal(syscall.SIGQUIT)
		t.Fatal("the daemon does not exit")
	}
	return d.cmd.ProcessState.ExitCode()
}

func (d *Daemon) gone() bool {
	select {
	case <-d.exited:
		return true
	default:
		return false
	}
}
