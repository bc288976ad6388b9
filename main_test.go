package hybridfs_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

// With this variable set, the test binary runs ExampleMount.
const exampleVariable = "HYBRIDFS_TEST_EXAMPLE"

func TestMain(m *testing.M) {
	if os.Getenv(exampleVariable) != "" {
		ExampleMount()
		return
	}
	os.Exit(m.Run())
}

// site is a directory with backing and mnt in it. The test's own process
// serves the mount, so only a shell may look into mnt.
type site struct {
	t   *testing.T
	dir string
}

func newSite(t *testing.T) site {
	t.Helper()
	fusetest.Need(t)
	s := site{t, fusetest.Dir(t, "backing", "mnt")}
	t.Setenv("XDG_CACHE_HOME", s.path("xdg"))
	return s
}

func (s site) path(name string) string { return filepath.Join(s.dir, name) }

// config holds write-back, so that only a drain explains data in backing.
func (s site) config() hybridfs.Config {
	return hybridfs.Config{CacheDir: s.path("cache"), CacheSize: 8 << 20, WritebackDelay: time.Hour}
}

func (s site) mount(cfg hybridfs.Config) *hybridfs.Server {
	s.t.Helper()
	server, err := hybridfs.Mount(s.t.Context(), s.path("backing"), s.path("mnt"), cfg)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { s.unmount(server) })
	return server
}

func (s site) unmount(server *hybridfs.Server) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), fusetest.Patience)
	defer cancel()
	require.NoError(s.t, server.Unmount(ctx))
}

// run returns what a command prints, which must succeed.
func (s site) run(cmd *exec.Cmd) string {
	s.t.Helper()
	var out strings.Builder
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, &out, &out
	status := fusetest.Start(s.t, cmd).Wait()
	require.Zero(s.t, status, out.String())
	return out.String()
}

func (s site) shell(script string) string {
	s.t.Helper()
	return s.run(exec.Command("sh", "-ec", script))
}

func (s site) await(what string, done func() bool) {
	s.t.Helper()
	require.Eventually(s.t, done, fusetest.Patience, 5*time.Millisecond, "waiting for "+what)
}
