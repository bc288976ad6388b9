// Package harness builds the hybridfs binary and runs it for tests, with
// time-outs and a clean-up that also happens when the test binary dies.
//
// Package-level functions are safe for parallel tests. A Mount belongs to the
// goroutine of the test that made it.
package harness

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const (
	roleVariable = "HYBRIDFS_TEST_ROLE"
	janitorRole  = "janitor"
)

// Role is a job that the test binary does in a process of its own.
type Role func(args []string) error

// scratch holds everything that this run creates.
var scratch string

// Main is the body of TestMain. It runs the tests, or, in a process made by
// Helper, one of the roles.
func Main(m *testing.M, roles map[string]Role) error {
	switch name := os.Getenv(roleVariable); name {
	case "":
	case janitorRole:
		return janitor(os.Args[1])
	default:
		return roles[name](os.Args[1:])
	}

	dir, err := os.MkdirTemp("", "hybridfs-test.")
	if err != nil {
		return err
	}
	if scratch, err = filepath.EvalSymlinks(dir); err != nil {
		return err
	}
	// Some tests act as other users.
	if err := os.Chmod(scratch, 0o755); err != nil {
		return err
	}
	syscall.Umask(0o022)

	cleaner := Helper(janitorRole, scratch)
	cleaner.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	alive, err := cleaner.StdinPipe()
	if err != nil {
		return err
	}
	if err := cleaner.Start(); err != nil {
		return err
	}
	code := m.Run()
	alive.Close()
	if err := cleaner.Wait(); err != nil {
		return fmt.Errorf("cleaning %s: %w", scratch, err)
	}
	if code != 0 {
		return fmt.Errorf("tests ended with status %d", code)
	}
	return nil
}

// janitor removes dir once its input ends, which happens however the tests end.
func janitor(dir string) error {
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	_, _ = io.Copy(io.Discard, os.Stdin)
	return removeAll(dir)
}

// Helper prepares a process that plays a role and dies with the tests.
func Helper(role string, args ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", args...)
	cmd.Env = append(os.Environ(), roleVariable+"="+role)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// Dir makes a directory that is removed, with any mounts in it, when the test ends.
func Dir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp(scratch, "")
	require.NoError(t, err)
	require.NoError(t, os.Chmod(dir, 0o755))
	t.Cleanup(func() { require.NoError(t, removeAll(dir)) })
	return dir
}

func removeAll(dir string) error {
	if err := detachAll(dir); err != nil {
		return err
	}
	if os.RemoveAll(dir) == nil {
		return nil
	}
	// A test may have taken away its own permissions.
	_ = exec.Command("chmod", "-R", "u+rwx", dir).Run()
	return os.RemoveAll(dir)
}

// Need skips the test unless ok, and fails it where nothing may be skipped.
func Need(t *testing.T, ok bool, what string) {
	t.Helper()
	switch {
	case ok:
	case os.Getenv("CI") == "true" || os.Getenv("HYBRIDFS_STRICT") != "":
		t.Fatalf("this test needs %s", what)
	default:
		t.Skipf("this test needs %s", what)
	}
}

// NeedRoot is Need for the superuser.
func NeedRoot(t *testing.T) {
	t.Helper()
	Need(t, os.Geteuid() == 0, "root")
}

// NeedTool is Need for programs on PATH.
func NeedTool(t *testing.T, names ...string) {
	t.Helper()
	for _, name := range names {
		Need(t, onPath(name), name+" on PATH")
	}
}

// NeedFUSE is Need for the right to mount.
func NeedFUSE(t *testing.T) {
	t.Helper()
	Need(t, unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) == nil, "access to /dev/fuse (modprobe fuse; install fuse3)")
	Need(t, os.Geteuid() == 0 || onPath("fusermount3"), "fusermount3 (install fuse3)")
}

func onPath(name string) bool {
	_, err := exec.LookPath(name)
	return err == nil
}

// Scale picks a size for the everyday run or for the full one.
func Scale[T any](quick, full T) T {
	if os.Getenv("HYBRIDFS_FULL") != "" {
		return full
	}
	return quick
}

// Setting reads a number from the environment.
func Setting(t *testing.T, name string, fallback int) int {
	t.Helper()
	text := os.Getenv(name)
	if text == "" {
		return fallback
	}
	n, err := strconv.Atoi(text)
	require.NoError(t, err, "%s must be a whole number", name)
	return n
}

// Seed returns the run's seed, and prints how to replay the test if it fails.
func Seed(t *testing.T) uint64 {
	t.Helper()
	seed := Setting(t, "HYBRIDFS_SEED", 1)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("replay: %sHYBRIDFS_SEED=%d go test ./integration -count=1 -run '^%s$'",
				Scale("", "HYBRIDFS_FULL=1 "), seed, t.Name())
		}
	})
	return uint64(seed)
}
