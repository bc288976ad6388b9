package integration

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	t.Parallel()
	flag := func(text string) func(*testing.T, *harness.Mount) {
		return func(_ *testing.T, m *harness.Mount) { m.With(text) }
	}
	for name, test := range map[string]struct {
		spoil  func(*testing.T, *harness.Mount)
		code   int
		causes []string
	}{
		"missing backing":       {func(_ *testing.T, m *harness.Mount) { m.Backing += "/none" }, 1, []string{"/none"}},
		"missing mount point":   {func(_ *testing.T, m *harness.Mount) { m.Dir += "/none" }, 1, []string{"/none"}},
		"backing is a file":     {func(t *testing.T, m *harness.Mount) { m.Backing += "/f"; write(t, m.Backing, nil) }, 1, []string{"not a directory"}},
		"mount point is a file": {func(t *testing.T, m *harness.Mount) { m.Dir += "/f"; write(t, m.Dir, nil) }, 1, []string{"not a directory"}},
		"tiny cache":            {flag("--cache-size=100KiB"), 1, []string{"too small"}},
		"malformed size":        {flag("--cache-size=lots"), 2, []string{"lots"}},
		"negative size":         {flag("--cache-size=-1G"), 2, []string{"-1G"}},
		"unknown policy":        {flag("--policy=best"), 2, []string{"s3fifo"}},
		"offline policy":        {flag("--policy=belady"), 2, []string{"belady"}},
		"unknown policy option": {flag("--policy=lru:colour=red"), 2, []string{"colour"}},
		"unknown write policy":  {flag("--write-policy=back"), 2, []string{"persist"}},
		"malformed delay":       {flag("--writeback-delay=soon"), 2, []string{"soon"}},
		"unknown flag":          {flag("--turbo"), 2, []string{"turbo"}},
	} {
		t.Run(name, func(t *testing.T) {
			requireMountRefused(t, harness.New(t), test.spoil, test.code, test.causes...)
		})
	}
}

// Case 13.
func TestNestedPathsAreRefused(t *testing.T) {
	t.Parallel()
	inBacking := func(t *testing.T, m *harness.Mount) string {
		mkdir(t, m.BackingPath("inner"))
		return m.BackingPath("inner")
	}
	for name, nest := range map[string]func(*testing.T, *harness.Mount){
		"cache in backing":       func(t *testing.T, m *harness.Mount) { m.Cache = inBacking(t, m) },
		"mount point in backing": func(t *testing.T, m *harness.Mount) { m.Dir = inBacking(t, m) },
		"cache in mount point":   func(_ *testing.T, m *harness.Mount) { m.Cache = m.Path("cache") },
		"backing in mount point": func(t *testing.T, m *harness.Mount) { m.Backing = m.Path("b"); mkdir(t, m.Backing) },
		"backing in cache":       func(t *testing.T, m *harness.Mount) { m.Backing = m.Cache + "/b"; mkdir(t, m.Backing) },
		"mount point in cache":   func(t *testing.T, m *harness.Mount) { m.Dir = m.Cache + "/m"; mkdir(t, m.Dir) },
		"cache in backing through a link": func(t *testing.T, m *harness.Mount) {
			require.NoError(t, os.Symlink(inBacking(t, m), m.Cache))
		},
	} {
		t.Run(name, func(t *testing.T) {
			underWriteBack(t, func(t *testing.T, m *harness.Mount) { requireMountRefused(t, m, nest, 1, "inside") })
		})
	}
}

// requireMountRefused spoils a mount's settings, and requires a refusal that leaves no trace.
func requireMountRefused(t *testing.T, m *harness.Mount, spoil func(*testing.T, *harness.Mount), code int, causes ...string) {
	t.Helper()
	root := filepath.Dir(m.Dir)
	spoil(t, m)
	before := readTree(t, root).Timeless()
	requireRefusal(t, m.StartInBackground(), code, causes...)
	require.False(t, harness.Mounted(t, m.Dir))
	require.Equal(t, before, readTree(t, root).Timeless())
}

func TestUnreadableBackingIsRefused(t *testing.T) {
	t.Parallel()
	m := withoutPrivilege(t, harness.New(t))
	require.NoError(t, os.Chmod(m.Backing, 0))
	requireRefusal(t, m.StartInBackground(), 1, "permission denied")
	require.False(t, harness.Mounted(t, m.Dir))
	require.NoDirExists(t, m.Cache)
}

func TestPersistNeedsANamedCache(t *testing.T) {
	t.Parallel()
	m := harness.New(t)
	requireRefusal(t, m.Try("mount", "--write-policy=persist", m.Backing, m.Dir), 2, "--cache")
}

func TestCommandsRefuseWhatIsNotOurs(t *testing.T) {
	t.Parallel()
	m := harness.New(t)
	for _, command := range []string{"umount", "stats", "flush", "warm", "evict", "pin", "unpin"} {
		requireRefusal(t, m.Try(command, m.Dir), 1, m.Dir)
		requireRefusal(t, m.Try(command), 2, "PATH", "MOUNTPOINT")
	}
	requireRefusal(t, m.Try("check", "--cache", m.Backing), 1, m.Backing)
	require.Empty(t, list(t, m.Backing))
}

// Case 13.
func TestCacheAndBackingServeOneMountAtATime(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.With(held).Start()
		write(t, m.Path("f"), []byte("dirty"))

		sameCache, sameBacking := harness.New(t, m.Flags...), harness.New(t, m.Flags...)
		sameCache.Cache, sameCache.Backing = m.Cache, m.Backing
		sameBacking.Backing = m.Backing
		for _, second := range []*harness.Mount{sameCache, sameBacking} {
			requireRefusal(t, second.StartInBackground(), 1, "in use", "already")
			require.False(t, harness.Mounted(t, second.Dir))
		}
		requireRefusal(t, m.Try("check", "--cache", m.Cache), 1, "in use", "mounted")
		requireRefusal(t, m.Try("recover", "--cache", m.Cache, m.Backing), 1, "in use", "mounted", "already")
		requireServed(t, m.Path("f"), []byte("dirty"))
	})
}

// Case 7.
func TestAbsentOrForeignBackingIsRefused(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.With(held).Start()
		data := noise(1, 5*block)
		write(t, m.Path("f"), data)
		killDirty(t, m, "f")

		away := m.Backing + ".away"
		require.NoError(t, os.Rename(m.Backing, away))
		mkdir(t, m.Backing)
		for _, stranger := range []string{"", "f"} {
			if stranger != "" {
				write(t, m.BackingPath(stranger), []byte("someone else's"))
			}
			before := readTree(t, m.Backing)
			requireRefusal(t, m.StartInBackground(), 1, "another directory", "different directory", "made for")
			requireRefusal(t, m.Try("recover", "--cache", m.Cache, m.Backing), 1, "another directory", "different directory", "made for")
			require.False(t, harness.Mounted(t, m.Dir))
			requireTree(t, m.Backing, before)
		}

		require.NoError(t, os.RemoveAll(m.Backing))
		require.NoError(t, os.Rename(away, m.Backing))
		m.Start()
		m.Stop()
		requireContent(t, m.BackingPath("f"), data)
	})
}
