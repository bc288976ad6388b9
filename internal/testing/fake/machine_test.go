package fake

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// describe lists a tree with each file's bytes.
func describe(dir hdd.Handle) string {
	entries := must(dir.List())
	var parts []string
	for _, e := range entries {
		h := must(dir.Open(e.Name, hdd.ForRead))
		if attr := must(h.Stat()); attr.IsDir() {
			parts = append(parts, e.Name+"/{"+describe(h)+"}")
		} else {
			data := make([]byte, attr.Size)
			parts = append(parts, fmt.Sprintf("%s=%s", e.Name, data[:must(h.ReadAt(data, 0))]))
		}
		_ = h.Close()
	}
	slices.Sort(parts)
	return strings.Join(parts, " ")
}

func outcomes(m *Machine) []string {
	seen := map[string]bool{}
	for seed := range uint64(600) {
		seen[describe(m.PowerCut(seed).Outsider().Root())] = true
	}
	return slices.Sorted(maps.Keys(seen))
}

func TestAFileSyncSavesItsBytesButNotItsName(t *testing.T) {
	m := New(Options{})
	root := m.Disk().Root()
	file := must(root.Create("f", 0o600))
	must(file.WriteAt([]byte("x"), 0))
	require.Equal(t, []string{"", "f=", "f=\x00", "f=x"}, outcomes(m))
	require.NoError(t, file.Sync())
	require.Equal(t, []string{"", "f=x"}, outcomes(m))
	require.NoError(t, root.Sync())
	require.Equal(t, []string{"f=x"}, outcomes(m))
	require.Equal(t, 1, m.OpenHandles())
}

func TestNamesSurviveInAnyOrderThatRespectsDependence(t *testing.T) {
	m := New(Options{})
	root := m.Disk().Root()
	require.NoError(t, m.WriteFile("a", []byte("1")))
	require.NoError(t, m.WriteFile("b", []byte("2")))
	require.NoError(t, m.WriteFile("c", []byte("3")))
	require.NoError(t, root.Mkdir("d", 0o700))
	dir := must(root.Open("d", hdd.ForRead))
	require.NoError(t, root.Rename("a", root, "b", 0))
	require.NoError(t, root.Rename("b", dir, "e", 0))
	require.NoError(t, root.Unlink("c"))
	require.ElementsMatch(t, []string{
		"a=1 b=2 c=3", "a=1 b=2 c=3 d/{}", "b=1 c=3", "b=1 c=3 d/{}", "c=3 d/{e=1}",
		"a=1 b=2", "a=1 b=2 d/{}", "b=1", "b=1 d/{}", "d/{e=1}",
	}, outcomes(m))
	require.NoError(t, dir.Sync())
	require.Equal(t, []string{"c=3 d/{e=1}", "d/{e=1}"}, outcomes(m))
}

func TestKillKeepsEverythingButSyncsNothing(t *testing.T) {
	m := New(Options{})
	require.NoError(t, m.Disk().Root().Mkdir("d", 0o700))
	killed := m.Kill()
	require.NoError(t, m.Disk().SyncAll())
	require.Equal(t, "d/{}", describe(killed.Disk().Root()))
	require.Equal(t, []string{"", "d/{}"}, outcomes(killed))
}

func TestAFailedSyncForgetsThePages(t *testing.T) {
	m := New(Options{})
	require.NoError(t, m.WriteFile("f", []byte("old")))
	file := must(m.Disk().Root().Open("f", hdd.ForWrite))
	must(file.WriteAt([]byte("new"), 0))
	m.Once(Backing, "Sync", func() error { return syscall.EIO })
	require.ErrorIs(t, file.Sync(), syscall.EIO)
	require.NoError(t, file.Sync())
	require.Equal(t, []string{"f=old"}, outcomes(m))
	require.Equal(t, "new", string(must(m.ReadFile("f"))))
	require.Equal(t, "old", string(must(m.Kill().ReadFile("f"))))
	file.DropPages(0, pageSize)
	require.Equal(t, "old", string(must(m.ReadFile("f"))))
}

func TestShortWritesAndAFullDisk(t *testing.T) {
	m := New(Options{Capacity: 2 * pageSize})
	file := must(m.Disk().Root().Create("f", 0o600))
	m.Once(Backing, "WriteAt", func() error { return Short{syscall.EDQUOT} })
	n, err := file.WriteAt([]byte("abcd"), 0)
	require.ErrorIs(t, err, syscall.EDQUOT)
	require.Equal(t, 2, n)
	n, err = file.WriteAt(make([]byte, 3*pageSize), 0)
	require.ErrorIs(t, err, syscall.ENOSPC)
	require.Equal(t, 2*pageSize, n)
	require.Zero(t, must(file.Statfs()).Available)
}

func TestInodeNumbersAreRecycledWithANewBirth(t *testing.T) {
	m := New(Options{})
	root := m.Disk().Root()
	require.NoError(t, m.WriteFile("a", nil))
	old := must(root.StatAt("a")).ID
	require.NoError(t, root.Unlink("a"))
	require.NoError(t, m.WriteFile("b", nil))
	fresh := must(root.StatAt("b")).ID
	require.Equal(t, old.Inode, fresh.Inode)
	require.NotEqual(t, old.Birth, fresh.Birth)
}

func TestFlashWritesAreReorderedAndTorn(t *testing.T) {
	m := New(Options{})
	store := m.Store()
	require.NoError(t, store.Resize(3*pageSize))
	ones := bytes.Repeat([]byte{1}, pageSize)
	require.NoError(t, store.WriteAt(ones, 0))
	require.NoError(t, store.Sync())
	require.NoError(t, store.WriteAt(ones, pageSize))
	require.NoError(t, store.WriteAt(ones, 2*pageSize))
	early := m.PowerCut(0)

	seen := map[[2]int]bool{}
	got := make([]byte, 3*pageSize)
	for seed := range uint64(500) {
		require.NoError(t, m.PowerCut(seed).Store().ReadAt(got, 0))
		require.Equal(t, ones, got[:pageSize])
		seen[[2]int{bytes.Count(got[pageSize:2*pageSize], ones[:1]), bytes.Count(got[2*pageSize:], ones[:1])}] = true
	}
	for _, want := range [][2]int{{0, 0}, {0, pageSize}, {pageSize, pageSize}, {4 * sectorSize, pageSize}} {
		require.True(t, seen[want], want)
	}
	require.NoError(t, store.Sync())
	require.NoError(t, early.Store().ReadAt(got, 0))
	require.Equal(t, pageSize, bytes.Count(got, ones[:1]))
}
