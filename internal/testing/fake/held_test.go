package fake

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

const hiddenName = ".nfs000000000000000400000001"

func shown(m *Machine) string { return describe(m.Outsider().Root()) }

func TestNFSHidesAFileThatIsRemovedWhileOpen(t *testing.T) {
	for _, access := range []hdd.Access{hdd.ForPath, hdd.ForRead, hdd.ForWrite} {
		m, root, dir := stocked(t, Options{Personality: NFS})
		file, second := must(dir.Open("f", access)), must(dir.Open("f", access))
		require.NoError(t, dir.Rename("g", dir, "f", 0))
		require.Equal(t, hiddenName+"=1 f=2", describe(dir))
		require.NoError(t, dir.Unlink("f"))
		require.EqualValues(t, 1, must(file.Stat()).Nlink)
		require.ErrorIs(t, root.Rmdir("d"), syscall.ENOTEMPTY)
		require.ErrorIs(t, dir.Unlink(hiddenName), syscall.EBUSY)
		require.ErrorIs(t, dir.Rename(hiddenName, dir, "x", 0), syscall.EBUSY)
		require.Equal(t, "d/{}", shown(m.Kill()))
		cut := m.PowerCut(0)
		require.Equal(t, "d/{"+hiddenName+"=1}", shown(cut.Kill()))
		require.NoError(t, must(cut.Disk().Root().Open("d", hdd.ForPath)).Unlink(hiddenName))
		require.NoError(t, file.Close())
		require.ErrorIs(t, root.Rmdir("d"), syscall.ENOTEMPTY)
		require.NoError(t, second.Close())
		require.NoError(t, root.Rmdir("d"))
	}
}

func TestOnlyTheOpenNameOfAFileIsHeld(t *testing.T) {
	for p, want := range map[Personality]string{NFS: hiddenName + "=1 g=2", SMB: "g=2 moved=1"} {
		m, _, dir := stocked(t, Options{Personality: p})
		require.NoError(t, dir.Link("f", dir, "link"))
		file := must(dir.Open("f", hdd.ForWrite))
		require.NoError(t, dir.Rename("f", dir, "moved", 0))
		require.NoError(t, dir.Unlink("link"))
		require.NoError(t, dir.Unlink("moved"))
		require.Equal(t, "d/{"+want+"}", shown(m))
		require.NoError(t, file.Close())
		require.Equal(t, "g=2", describe(dir))
	}
}

func TestNFSHandlesGoStaleWhenAnOutsiderRemovesTheFile(t *testing.T) {
	for _, opts := range []Options{{}, {QuietRemovals: true}, {QuietRemovals: true, FreshStats: true}} {
		opts.Personality = NFS
		staleUnless := func(unnoticed bool) error { return map[bool]error{false: syscall.ESTALE}[unnoticed] }
		m, root, dir := stocked(t, opts)
		file, theirs := must(dir.Open("f", hdd.ForWrite)), must(m.OpenPath("d", hdd.ForPath))
		require.NoError(t, theirs.Rename("g", theirs, "f", 0))
		require.Equal(t, staleUnless(opts.QuietRemovals), errorOf(file.WriteAt([]byte("x"), 0)))
		require.Equal(t, staleUnless(opts.QuietRemovals), file.Sync())
		require.Equal(t, staleUnless(opts.QuietRemovals && !opts.FreshStats), errorOf(file.Stat()))
		require.ErrorIs(t, file.SetTimes(nil, &hdd.Time{}), syscall.ESTALE)
		require.Equal(t, "f=2", describe(dir))
		require.NoError(t, theirs.Unlink("f"))
		require.NoError(t, m.Outsider().Root().Rmdir("d"))
		require.ErrorIs(t, dir.Mkdir("x", 0), syscall.ESTALE)
		require.ErrorIs(t, root.Rename("x", dir, "x", 0), syscall.ESTALE)
		require.NoError(t, file.Close())
	}
}

func TestSMBDeletesTheOpenFileThatItFailsToReplace(t *testing.T) {
	m, _, dir := stocked(t, Options{Personality: SMB})
	file := must(dir.Open("f", hdd.ForRead))
	require.ErrorIs(t, dir.Rename("g", dir, "f", 0), syscall.EACCES)
	require.Equal(t, "d/{f=1 g=2}", shown(m))
	require.Equal(t, "d/{g=2}", shown(m.Kill()))
	require.Equal(t, "d/{g=2}", shown(m.PowerCut(0)))
	require.ErrorIs(t, file.SetTimes(nil, &hdd.Time{}), syscall.ENOENT)
	require.NoError(t, file.Close())
	require.Equal(t, "d/{g=2}", shown(m))
}

func TestSMBKeepsARemovedNameBusyUntilTheClose(t *testing.T) {
	_, root, dir := stocked(t, Options{Personality: SMB})
	file := must(dir.Open("f", hdd.ForWrite))
	require.NoError(t, dir.Unlink("f"))
	require.Zero(t, must(dir.StatAt("f")).Nlink)
	require.ErrorIs(t, errorOf(dir.Create("f", 0)), syscall.EEXIST)
	require.ErrorIs(t, errorOf(dir.Open("f", hdd.ForRead)), syscall.ENOENT)
	require.ErrorIs(t, dir.Unlink("f"), syscall.ENOENT)
	require.ErrorIs(t, dir.Rename("g", dir, "f", 0), syscall.EACCES)
	require.NoError(t, dir.Unlink("g"))
	require.ErrorIs(t, root.Rmdir("d"), syscall.ENOTEMPTY)
	require.NoError(t, errorOf(file.WriteAt([]byte("x"), 0)))
	require.NoError(t, file.SetTimes(nil, &hdd.Time{}))
	require.NoError(t, file.Close())
	require.NoError(t, root.Rmdir("d"))
}

func TestSMBRenamesNoDirectoryAboveAnOpenFileOrListing(t *testing.T) {
	m, root, dir := stocked(t, Options{Personality: SMB})
	require.NoError(t, dir.Mkdir("sub", 0o700))
	sub := must(dir.Open("sub", hdd.ForRead))
	file := must(sub.Create("n", 0o600))
	require.NoError(t, root.Mkdir("e", 0o700))
	require.ErrorIs(t, root.Rename("d", root, "e", 0), syscall.EACCES)
	require.ErrorIs(t, errorOf(root.StatAt("e")), syscall.ENOENT, "the target is removed")
	require.NoError(t, file.Close())

	must(sub.Open("n", hdd.ForPath))
	must(m.OpenPath("d/f", hdd.ForWrite))
	must(dir.List())
	require.NoError(t, root.Rename("d", root, "e", 0))
	must(sub.List())
	require.ErrorIs(t, root.Rename("e", root, "d", 0), syscall.EACCES)
	require.NoError(t, sub.Close())
	require.NoError(t, root.Rename("e", root, "d", 0))
}

func TestAnSMBPathHandleIsOnlyAName(t *testing.T) {
	_, _, dir := stocked(t, Options{Personality: SMB})
	path := must(dir.Open("f", hdd.ForPath))
	require.NoError(t, dir.Rename("g", dir, "f", 0))
	require.NoError(t, path.SetTimes(nil, &hdd.Time{Sec: 7}))
	require.Equal(t, hdd.Time{Sec: 7}, must(dir.StatAt("f")).Mtime)
	require.NoError(t, dir.Unlink("f"))
	require.ErrorIs(t, errorOf(path.Stat()), syscall.ENOENT)
	require.NoError(t, path.Close())
}

func TestAnSMBFileThatAnOutsiderRemovedSwallowsWrites(t *testing.T) {
	m, _, dir := stocked(t, Options{Personality: SMB})
	file := must(dir.Open("f", hdd.ForWrite))
	require.NoError(t, must(m.OpenPath("d", hdd.ForPath)).Unlink("f"))
	require.NoError(t, errorOf(file.WriteAt([]byte("x"), 0)))
	require.NoError(t, file.Sync())
	require.ErrorIs(t, file.SetTimes(nil, &hdd.Time{}), syscall.ENOENT)
	require.Equal(t, "g=2", describe(dir))
}
