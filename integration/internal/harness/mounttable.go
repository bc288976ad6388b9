package harness

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

var unescapeMount = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// mountPoints lists the mount table without touching any mount, which may be dead or stuck.
func mountPoints() ([]string, error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return nil, err
	}
	var points []string
	for line := range strings.Lines(string(table)) {
		points = append(points, unescapeMount.Replace(strings.Split(line, " ")[4]))
	}
	return points, nil
}

// Mounted reports whether something, alive or dead, is mounted at path.
func Mounted(t *testing.T, path string) bool {
	t.Helper()
	points, err := mountPoints()
	require.NoError(t, err)
	return slices.Contains(points, path)
}

// Unmount is a plain umount(8), which waits for no daemon.
func Unmount(t *testing.T, path string) {
	t.Helper()
	// A child that a parallel test has forked holds our descriptors until it execs.
	Await(t, path+" to be idle", func() bool { return unmount(path, 0, "-u") == nil })
}

// Detach is a lazy unmount.
func Detach(t *testing.T, path string) {
	t.Helper()
	require.NoError(t, detach(path))
}

func detach(path string) error { return unmount(path, unix.MNT_DETACH, "-uz") }

func unmount(path string, flags int, option string) error {
	if os.Geteuid() == 0 {
		return unix.Unmount(path, flags)
	}
	if out, err := exec.Command("fusermount3", option, path).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}

// detachAll detaches what is mounted at or below dir, newest first.
func detachAll(dir string) error {
	points, err := mountPoints()
	if err != nil {
		return err
	}
	for _, point := range slices.Backward(points) {
		if strings.HasPrefix(point+"/", dir+"/") {
			if err := detach(point); err != nil {
				return fmt.Errorf("detaching %s: %w", point, err)
			}
		}
	}
	return nil
}

// Tmpfs mounts a file system of the given size at dir, which must lie in a Dir.
func Tmpfs(t *testing.T, dir string, size int) {
	t.Helper()
	NeedRoot(t)
	require.NoError(t, os.MkdirAll(dir, 0o755))
	require.NoError(t, unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%d,mode=755", size)))
}
