package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

type listedRange struct{ Offset, Length int }

type listedConflict struct {
	Path, Reason string
	Held         bool
	Real         []listedRange
}

func listedConflicts(t *testing.T, m *harness.Mount) []listedConflict {
	t.Helper()
	var report struct{ Conflicts []listedConflict }
	require.NoError(t, json.Unmarshal([]byte(m.Run("conflicts", "--json", m.Dir)), &report))
	return report.Conflicts
}

// meddleWith changes backing under dirty data, and makes the mount notice.
func meddleWith(m *harness.Mount, change func()) {
	m.ExpectWarnings()
	nextTick()
	change()
	m.Try("flush", m.Dir)
}

func TestResolveOnTheMountThatMetTheConflicts(t *testing.T) {
	underEach(t, []string{"flush", "persist", "unsafe"}, func(t *testing.T, m *harness.Mount) {
		ours, theirs := noise(1, 3*block+5), noise(2, 8*block)
		write(t, m.BackingPath("partial"), noise(3, 6*block))
		// The kernel then goes on believing in our versions for as long as it may.
		m.With(held, "--revalidate=never").Start()
		write(t, m.Path("whole"), ours)
		write(t, m.Path("yielded"), ours)
		writeAt(t, m.Path("partial"), ours[:block], 2*block)
		meddleWith(m, func() {
			for _, name := range []string{"partial", "whole", "yielded"} {
				write(t, m.BackingPath(name), theirs)
			}
		})
		require.Equal(t, []listedConflict{
			{"partial", "changed", false, []listedRange{{2 * block, block}}},
			{"whole", "changed", false, []listedRange{{0, len(ours)}}},
			{"yielded", "changed", false, []listedRange{{0, len(ours)}}},
		}, listedConflicts(t, m))

		require.Contains(t, m.Run("resolve", "--ours", m.Path("partial")), "blend")
		m.Run("resolve", "--ours", m.Path("whole"))
		m.Run("resolve", "--theirs", m.Path("yielded"))
		for name, want := range map[string][]byte{
			"partial": slices.Concat(theirs[:2*block], ours[:block], theirs[3*block:6*block]), "whole": ours, "yielded": theirs,
		} {
			requireContent(t, m.BackingPath(name), want)
			requireServed(t, m.Path(name), want)
		}
		requireContent(t, filepath.Join(m.Cache, "displaced/partial"), theirs)
		requireContent(t, filepath.Join(m.Cache, "displaced/whole"), theirs)
		require.Empty(t, listedConflicts(t, m))
	})
}

func TestOursBringsBackAFileWithItsOwnerAndFolders(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		harness.NeedRoot(t)
		const name = "a/b/f"
		write(t, m.BackingPath(name), nil)
		require.NoError(t, os.Chown(m.BackingPath(name), alice, staff))
		require.NoError(t, os.Chmod(m.BackingPath(name), 0o640))
		m.With(held, "--allow-other").Start()
		ours := noise(1, 2*block)
		write(t, m.Path(name), ours)
		meddleWith(m, func() { require.NoError(t, os.RemoveAll(m.BackingPath("a"))) })

		for _, args := range [][]string{
			{"conflicts", m.Dir}, {"conflicts", "--cache", m.Cache},
			{"resolve", "--ours", m.Path(name)}, {"resolve", "--theirs", m.Path(name)},
			{"resolve", "--theirs", filepath.Join(m.Cache, "set-aside", name)},
		} {
			requireRefusal(t, harness.Try(t, as(alice, nil, m.Binary, args...)), 1, "root", "of yours")
		}
		m.Run("resolve", "--ours", m.Path(name))
		requireContent(t, m.BackingPath(name), ours)
		st := stat(t, m.BackingPath(name))
		require.Equal(t, []uint32{alice, staff, unix.S_IFREG | 0o640}, []uint32{st.Uid, st.Gid, st.Mode})
		require.Equal(t, []string{"a"}, list(t, m.Backing))
		require.Equal(t, []string{"f"}, list(t, m.BackingPath("a/b")))
		harness.Must(t, as(alice, nil, "cat", m.Path(name)))
	})
}

func TestOursCanBeCutShortAndRunAgain(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		disk := onFaultyDisk(t, m)
		m.With(held).Start()
		ours, theirs := noise(1, 8*block), noise(2, 9*block)
		write(t, m.Path("f"), ours)
		meddleWith(m, func() { write(t, m.BackingPath("f"), theirs) })

		disk.Stall("f")
		cmd := exec.Command(m.Binary, "resolve", "--ours", m.Path("f"))
		require.NoError(t, cmd.Start())
		harness.Await(t, "the write to backing", func() bool { return disk.Faults() > 0 })
		require.NoError(t, cmd.Process.Kill())
		disk.Heal()
		require.Error(t, cmd.Wait())
		requireContent(t, filepath.Join(m.Cache, "set-aside/f"), ours)

		m.Run("resolve", "--ours", m.Path("f"))
		requireContent(t, disk.Source+"/f", ours)
		requireContent(t, filepath.Join(m.Cache, "displaced/f"), theirs)
		require.Empty(t, listedConflicts(t, m))
	})
}

func TestWithoutRoomNothingIsCutOffOrOverwritten(t *testing.T) {
	t.Parallel()
	m := harness.New(t, held, "--cache-size=16MiB")
	mkdir(t, m.Cache)
	harness.Tmpfs(t, m.Cache, 17*mib)
	require.NoError(t, os.Chmod(m.Cache, 0o700))
	m.Start()
	ours, theirs := noise(1, 600*kib), noise(2, 2*mib)
	write(t, m.Path("f"), ours)
	meddleWith(m, func() { write(t, m.BackingPath("f"), theirs) })
	write(t, m.Path("d/g"), ours)
	meddleWith(m, func() { write(t, m.BackingPath("d/g"), theirs) })
	require.Equal(t, []string{"f"}, list(t, filepath.Join(m.Cache, "set-aside")))

	requireRefusal(t, m.Try("resolve", "--ours", m.Path("f")), 1, "--no-backup")
	requireContent(t, m.BackingPath("f"), theirs)
	m.Run("resolve", "--ours", "--no-backup", m.Path("f"))
	requireContent(t, m.BackingPath("f"), ours)

	harness.Await(t, "the copy that now has room", func() bool {
		m.Try("flush", m.Dir)
		return slices.ContainsFunc(listedConflicts(t, m), func(c listedConflict) bool { return !c.Held })
	})
	requireContent(t, filepath.Join(m.Cache, "set-aside/d/g"), ours)
}

func TestTheirsAcknowledgesLostWrites(t *testing.T) {
	t.Parallel()
	m := harness.New(t, "--write-policy=around")
	disk := onFaultyDisk(t, m)
	m.ExpectWarnings()
	m.Start()
	write(t, m.Path("f"), noise(1, block))
	disk.FailWrites(unix.EIO)
	require.Equal(t, 1, m.Try("flush", m.Dir).Code)
	disk.Heal()

	require.Equal(t, []listedConflict{{Path: "f", Reason: "lost", Held: true}}, listedConflicts(t, m))
	requireRefusal(t, m.Try("resolve", "--ours", m.Path("f")), 1, "no copy")
	m.Run("resolve", "--theirs", m.Path("f"))
	require.Empty(t, listedConflicts(t, m))
	syncPath(t, m.Path("f"))
}

func TestSalvageTellsWhichRangesAreReal(t *testing.T) {
	underEach(t, []string{"persist"}, func(t *testing.T, m *harness.Mount) {
		write(t, m.BackingPath("f"), noise(1, 8*block))
		m.With(held).Start()
		writeAt(t, m.Path("f"), noise(2, block), block)
		writeAt(t, m.Path("f"), noise(3, block), 5*block)
		killDirty(t, m, "f")
		to := harness.Dir(t)
		require.Contains(t, m.Run("recover", "--cache", m.Cache, "--to", to), fmt.Sprintf("%s/f: bytes 4096-8191, 20480-24575\n", to))
		require.Equal(t, []string{"f"}, list(t, to))
	})
}
