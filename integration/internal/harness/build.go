package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

var (
	plainBuild = sync.OnceValues(func() (string, error) {
		if path := os.Getenv("HYBRIDFS_BINARY"); path != "" {
			return filepath.Abs(path)
		}
		return build("hybridfs", os.Environ())
	})
	raceBuild = sync.OnceValues(func() (string, error) {
		return build("hybridfs-race", append(os.Environ(), "CGO_ENABLED=1"), "-race")
	})
)

// Binary returns the path of the binary under test.
func Binary(t *testing.T) string {
	t.Helper()
	path, err := plainBuild()
	require.NoError(t, err)
	return path
}

// RaceBinary returns the path of a build with the race detector.
func RaceBinary(t *testing.T) string {
	t.Helper()
	Need(t, onPath("gcc"), "gcc, for the race detector")
	path, err := raceBuild()
	require.NoError(t, err)
	return path
}

func build(name string, env []string, flags ...string) (string, error) {
	path := filepath.Join(scratch, name)
	args := append([]string{"build", "-buildvcs=false", "-o", path}, flags...)
	cmd := exec.Command("go", append(args, "github.com/hybridfs/hybridfs/cmd/hybridfs")...)
	cmd.Env = env
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", name, err, out)
	}
	return path, nil
}
