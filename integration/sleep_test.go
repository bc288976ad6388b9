package integration

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/pkg/xattr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/faultfs"
	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

const exclusive = "--exclusive"

// plantLibrary fills a directory with one of each thing that the tree holds.
func plantLibrary(t *testing.T, root string) {
	t.Helper()
	for i := range 40 {
		write(t, fmt.Sprintf("%s/photos/%d/%d.txt", root, i%4, i), fmt.Appendf(nil, "needle %d\n%s", i, strings.Repeat("hay\n", 100*i)))
	}
	write(t, root+"/db", noise(1, 16*block))
	write(t, root+"/nothing", nil)
	mkdir(t, root+"/vacant")
	require.NoError(t, os.Symlink("photos/0/0.txt", root+"/latest"))
	require.NoError(t, os.Link(root+"/photos/1/1.txt", root+"/twin"))
	require.NoError(t, xattr.Set(root+"/photos/2/2.txt", "user.rating", []byte("5")))
	require.NoError(t, xattr.Set(root+"/photos", "user.album", []byte("summer")))
}

// browse does what people do to a tree that they only read, and returns all that it saw.
func browse(t *testing.T, root string) string {
	t.Helper()
	cmd := exec.Command("sh", "-ec", `ls -lR --time-style=full-iso; du -abl 2>&1 | sort; grep -ra needle . 2>&1 | sort; cksum db latest`)
	cmd.Dir = root
	seen := harness.Must(t, cmd)
	require.Contains(t, seen, "needle 39")
	require.NoError(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		require.NoError(t, err)
		names, err := xattr.LList(path)
		require.NoError(t, err)
		for _, name := range names {
			value, err := xattr.LGet(path, name)
			require.NoError(t, err)
			seen += fmt.Sprintf("%s %s=%s\n", entry.Name(), name, value)
		}
		_, err = xattr.LGet(path, "user.unset")
		require.ErrorIs(t, err, unix.ENODATA, path)
		if entry.IsDir() {
			require.ErrorIs(t, unix.Lstat(path+"/.git", new(unix.Stat_t)), unix.ENOENT, path)
		}
		return nil
	}))
	require.Contains(t, seen, "2.txt user.rating=5")
	return seen
}

// requireAllServed is for an exclusive mount, which can also tell the free space by itself.
func requireAllServed(t *testing.T, m *harness.Mount, want string) {
	t.Helper()
	require.Equal(t, want, browse(t, m.Dir))
	assert.NotEqual(t, "0\n", harness.Run(t, "stat", "--file-system", "--format=%b", m.Dir))
}

func rootNumber(t *testing.T, m *harness.Mount, field string) int {
	t.Helper()
	n, err := strconv.Atoi(rootField(t, m, field))
	require.NoError(t, err)
	return n
}

// watchOver asks for the totals in every way. The mount needs --metrics.
func watchOver(t *testing.T, m *harness.Mount) {
	t.Helper()
	assert.Contains(t, m.Run("stats", m.Dir), "entries in")
	assert.Contains(t, m.Run("stats", "--json", m.Dir), `"backing_calls":`)
	assert.Contains(t, m.Run("top", "--interval=100ms", m.Dir), "calls/s")
	assert.Contains(t, scrape(t, m), "\nhybridfs_backing_calls_total ")
}

// warmOnce caches all of backing in a first mount, and returns what browse saw there.
func warmOnce(t *testing.T, m *harness.Mount) string {
	t.Helper()
	m.Start()
	m.Run("warm", m.Dir)
	m.Stop()
	return browse(t, m.Backing)
}

// libraryOnNAS prepares a mount whose cache is warm, and returns what browse must see.
func libraryOnNAS(t *testing.T, flags ...string) (*harness.Mount, *faultfs.FS, string) {
	t.Helper()
	m := harness.New(t, flags...)
	nas := onFaultyDisk(t, m)
	plantLibrary(t, nas.Source)
	return m, nas, warmOnce(t, m)
}

func TestAWarmExclusiveMountLetsBackingSleep(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(m *harness.Mount){
		"beside backing":             func(*harness.Mount) {},
		"over backing":               func(m *harness.Mount) { m.Dir = m.Backing },
		"without the kernel's cache": func(m *harness.Mount) { m.With("--revalidate=0") },
		"with a short revalidation":  func(m *harness.Mount) { m.With("--revalidate=1ms") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := harness.New(t, exclusive)
			prepare(m)
			plantLibrary(t, m.Backing)
			want := warmOnce(t, m)

			m.With("--metrics=0").Start()
			calls := rootNumber(t, m, "backing_calls")
			requireAllServed(t, m, want)
			watchOver(t, m)
			assert.Contains(t, m.Run("stats", m.Path("photos")), "40 files")
			assert.Equal(t, calls, rootNumber(t, m, "backing_calls"))
			assert.Equal(t, "true", rootField(t, m, "exclusive"))
			assert.GreaterOrEqual(t, rootNumber(t, m, "tree_entries"), 50)
			assert.Positive(t, rootNumber(t, m, "tree_bytes"))
		})
	}
}

// The server's own count shows the calls that backing_calls could overlook, those of the commands among them.
func TestTheServerHearsNothingOfAWarmExclusiveMount(t *testing.T) {
	t.Parallel()
	m, nas, want := libraryOnNAS(t, exclusive)
	m.With("--metrics=0").Start()
	requests := nas.Requests()
	requireAllServed(t, m, want)
	watchOver(t, m)
	assert.Equal(t, requests, nas.Requests())

	calls := rootNumber(t, m, "backing_calls")
	writeSynced(t, m.Path("new"), []byte("new"))
	assert.Greater(t, nas.Requests(), requests)
	assert.Greater(t, rootNumber(t, m, "backing_calls"), calls)
}

func TestTheTotalsOfASharedMountCostNoCallEither(t *testing.T) {
	t.Parallel()
	m, nas := onNAS(t, []string{"--metrics=0", "--revalidate=0"})
	requests := nas.Requests()
	watchOver(t, m)
	assert.Equal(t, requests, nas.Requests())
}

func TestWarmMetadataCachesNamesButNoData(t *testing.T) {
	t.Parallel()
	m := harness.New(t, exclusive)
	plantLibrary(t, m.Backing)
	m.Start()
	m.Run("warm", "--metadata", m.Dir)
	assert.Zero(t, m.Stats(".").BackingReadBytes)
	m.Restart()

	calls := rootNumber(t, m, "backing_calls")
	assert.Contains(t, harness.Run(t, "ls", "-lR", m.Dir), "39.txt")
	assert.Zero(t, m.Stats("photos").CachedBytes)
	assert.Equal(t, calls, rootNumber(t, m, "backing_calls"))
	requireContent(t, m.Path("db"), noise(1, 16*block))
	assert.Greater(t, rootNumber(t, m, "backing_calls"), calls)
}
