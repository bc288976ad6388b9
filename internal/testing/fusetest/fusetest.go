// Package fusetest helps the tests of single packages that need a real mount.
// A process must not touch its own mount, so the test binary runs itself again
// as the daemon. The package keeps no state.
package fusetest

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

// Patience is how long anything may take before it counts as hung.
const Patience = time.Minute

// Need skips the test where FUSE cannot be used. Under CI it fails instead.
func Need(t *testing.T) {
	t.Helper()
	err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK)
	if err == nil && os.Geteuid() != 0 {
		_, err = mounttab.Helper()
	}
	if err != nil {
		skip(t, "FUSE cannot be used ("+err.Error()+"): install the fuse3 package and run 'modprobe fuse'")
	}
}

// NeedRoot is like Need, for tests that act as other users.
func NeedRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		skip(t, "acting as other users takes root")
	}
}

func skip(t *testing.T, why string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(why)
	}
	t.Skip(why)
}

// Dir returns a directory that all users can enter, with the named
// subdirectories. Whatever is still mounted in it is detached at the end.
func Dir(t *testing.T, subdirs ...string) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "hybridfs-test-")
	require.NoError(t, err)
	dir, err = filepath.EvalSymlinks(dir)
	require.NoError(t, err)
	t.Cleanup(func() {
		mounts, _ := mounttab.All()
		for _, m := range mounts {
			if mounttab.Within(m.Point, dir) {
				_ = m.Detach()
			}
		}
		require.NoError(t, os.RemoveAll(dir))
	})
	require.NoError(t, os.Chmod(dir, 0o755))
	for _, name := range subdirs {
		require.NoError(t, os.MkdirAll(filepath.Join(dir, name), 0o755))
	}
	return dir
}

// Self returns a command that runs the test binary with a variable set, for TestMain to see.
func Self(variable string, args ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", args...)
	cmd.Env = append(os.Environ(), variable, "GORACE=atexit_sleep_ms=0") // else a second for each
	return cmd
}

// Process is a child that cannot outlive its test.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs a command, and kills it after Patience so that nobody hangs in its mount.
func Start(t *testing.T, cmd *exec.Cmd) *Process {
	t.Helper()
	require.NoError(t, cmd.Start())
	p := &Process{cmd, make(chan struct{})}
	watchdog := time.AfterFunc(Patience, func() { p.Signal(syscall.SIGKILL) })
	go func() {
		_ = cmd.Wait()
		watchdog.Stop()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Signal(syscall.SIGKILL)
		p.Wait()
	})
	return p
}

// Signal does nothing once the process has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Wait returns the exit status.
func (p *Process) Wait() int {
	<-p.exited
	return p.cmd.ProcessState.ExitCode()
}

// As makes a command run as another user.
func As(cmd *exec.Cmd, uid, gid uint32, groups ...uint32) *exec.Cmd {
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: gid, Groups: groups}}
	return cmd
}
