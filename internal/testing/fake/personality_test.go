package fake

import (
	"bytes"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
)

// stocked returns a machine that holds d/f and d/g, with the client's handles of the root and of d.
func stocked(t *testing.T, opts Options) (m *Machine, root, dir hdd.Handle) {
	t.Helper()
	m = New(opts)
	root = m.Disk().Root()
	require.NoError(t, root.Mkdir("d", 0o700))
	require.NoError(t, root.Sync())
	require.NoError(t, m.WriteFile("d/f", []byte("1")))
	require.NoError(t, m.WriteFile("d/g", []byte("2")))
	return m, root, must(root.Open("d", hdd.ForRead))
}

func forEachPersonality(t *testing.T, test func(*testing.T, Personality)) {
	for _, p := range Personalities() {
		t.Run(p.String(), func(t *testing.T) { test(t, p) })
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestWhatIsLackingIsRefusedWithTheRealErrno(t *testing.T) {
	type refusals map[Personality]error
	const keep, unsupported = unix.FALLOC_FL_KEEP_SIZE, syscall.EOPNOTSUPP
	cases := []struct {
		feature Feature
		call    func(dir, file hdd.Handle) error
		want    refusals
	}{
		{HardLinks, func(d, _ hdd.Handle) error { return d.Link("f", d, "l") }, refusals{ExFAT: syscall.EPERM}},
		{Symlinks, func(d, _ hdd.Handle) error { return d.Symlink("l", "f") }, refusals{SMB: unsupported, ExFAT: syscall.EPERM}},
		{SpecialFiles, func(d, _ hdd.Handle) error { return d.Mknod("p", syscall.S_IFIFO, 0) }, refusals{SMB: syscall.EPERM, ExFAT: syscall.EPERM}},
		{Xattrs, func(_, f hdd.Handle) error { return f.SetXattr("user.a", nil, 0) }, refusals{ExFAT: unsupported}},
		{Preallocate, func(_, f hdd.Handle) error { return f.Allocate(0, 0, 1) }, refusals{ExFAT: unsupported}},
		{KeepSize, func(_, f hdd.Handle) error { return f.Allocate(keep, 0, 1) }, refusals{NFS: unsupported, ExFAT: unsupported}},
		{PunchHole, func(_, f hdd.Handle) error { return f.Allocate(keep|unix.FALLOC_FL_PUNCH_HOLE, 0, 1) }, refusals{ExFAT: unsupported}},
		{ZeroRange, func(_, f hdd.Handle) error { return f.Allocate(unix.FALLOC_FL_ZERO_RANGE, 0, 1) }, refusals{NFS: unsupported, ExFAT: unsupported}},
		{NoReplace, func(d, _ hdd.Handle) error { return d.Rename("f", d, "n", unix.RENAME_NOREPLACE) }, refusals{NFS: syscall.EINVAL}},
		{
			Exchange, func(d, _ hdd.Handle) error { return d.Rename("f", d, "g", unix.RENAME_EXCHANGE) },
			refusals{NFS: syscall.EINVAL, SMB: syscall.EINVAL, ExFAT: syscall.EINVAL},
		},
		{Colons, func(d, _ hdd.Handle) error { return d.Mkdir("a:b", 0) }, refusals{ExFAT: syscall.EINVAL}},
		{Colons, func(d, _ hdd.Handle) error { return d.Rename("f", d, "a:b", 0) }, refusals{ExFAT: syscall.EINVAL}},
	}
	forEachPersonality(t, func(t *testing.T, p Personality) {
		for i, c := range cases {
			_, _, dir := stocked(t, Options{Personality: p})
			require.Equal(t, c.want[p], c.call(dir, must(dir.Open("f", hdd.ForWrite))), "case %d", i)
			require.Equal(t, c.want[p] == nil, p.Supports(c.feature), "case %d", i)
		}
	})
}

func TestOwnersHolesQuirksAndModes(t *testing.T) {
	forEachPersonality(t, func(t *testing.T, p Personality) {
		_, _, dir := stocked(t, Options{Personality: p})
		file := must(dir.Create("n", 0o600))
		require.NoError(t, file.Chmod(0o613))
		require.Equal(t, map[Personality]error{ExFAT: syscall.EPERM}[p], file.Chown(54321, -1))
		must(file.WriteAt([]byte("x"), 2*pageSize))
		attr := must(file.Stat())
		require.EqualValues(t, 0o613, attr.Mode&0o7777)
		require.Equal(t, p.Supports(Owners), attr.UID == 54321)
		require.Equal(t, p == NFS || p == SMB, attr.Quirks.Has(hdd.OpenKeepsName))
		require.Equal(t, p == SMB, attr.Quirks.Has(hdd.OpenBarsRename))
		got := [3]int64{must(file.Find(0, unix.SEEK_DATA)), must(file.Find(0, unix.SEEK_HOLE)), attr.Sectors}
		if p == ExFAT {
			require.Equal(t, [3]int64{0, attr.Size, 24}, got)
		} else {
			require.Equal(t, [3]int64{2 * pageSize, 0, 8}, got)
		}
	})
}

func TestInodeNumbersOutliveAPowerCutOnlyWhereTheyAreStable(t *testing.T) {
	forEachPersonality(t, func(t *testing.T, p Personality) {
		opts := Options{Personality: p}
		m, _, dir := stocked(t, opts)
		before := must(dir.StatAt("g")).ID
		require.NoError(t, dir.Rename("g", dir, "a", 0))
		require.NoError(t, dir.Sync())
		require.Equal(t, before, must(dir.StatAt("a")).ID)
		stable := p == Local || p == NFS
		require.Equal(t, stable, opts.StableInodes())
		require.Equal(t, stable, before.Stable())
		require.Equal(t, stable, before == must(must(m.PowerCut(0).OpenPath("d/a", hdd.ForPath)).Stat()).ID)
	})
	require.False(t, Options{UnstableInodes: true}.StableInodes())
}

func TestAServerKeepsAllButUnsentWrites(t *testing.T) {
	for _, p := range []Personality{NFS, SMB} {
		m := New(Options{Personality: p})
		root := m.Disk().Root()
		file := must(root.Create("f", 0o600))
		must(file.WriteAt([]byte("x"), 0))
		require.NoError(t, root.Rename("f", root, "g", 0))
		require.Equal(t, []string{"g=", "g=\x00", "g=x"}, outcomes(m))
		require.NoError(t, file.Chmod(0o400))
		require.Equal(t, []string{"g=x"}, outcomes(m))
		require.EqualValues(t, 0o400, must(m.PowerCut(0).Disk().Root().StatAt("g")).Mode&0o777)
	}
}

func TestARefusalSparesReadersAndOutsiders(t *testing.T) {
	m, _, dir := stocked(t, Options{Personality: NFS})
	file := must(dir.Open("f", hdd.ForWrite))
	m.Refuse(syscall.EACCES)
	require.ErrorIs(t, errorOf(file.WriteAt([]byte("x"), 0)), syscall.EACCES)
	require.ErrorIs(t, errorOf(dir.Open("f", hdd.ForWrite)), syscall.EACCES)
	require.ErrorIs(t, dir.Unlink("g"), syscall.EACCES)
	require.NoError(t, m.WriteFile("d/g", []byte("3")))
	require.Equal(t, "f=1 g=3", describe(dir))
	require.ErrorIs(t, New(Options{Refusal: syscall.EROFS}).PowerCut(0).Disk().Root().Mkdir("d", 0), syscall.EROFS)
}

func TestANestedFileSystemHasItsOwnVolume(t *testing.T) {
	for _, drifts := range []bool{false, true} {
		m, root, dir := stocked(t, Options{Personality: NFS, DriftingVolumes: drifts})
		require.NoError(t, root.Mkdir("child", 0o700))
		require.ErrorIs(t, m.Nest("d"), syscall.ENOTEMPTY)
		require.NoError(t, m.Nest("child"))
		require.ErrorIs(t, root.Rmdir("child"), syscall.EBUSY)
		require.NoError(t, m.WriteFile("child/f", nil))
		child := must(root.Open("child", hdd.ForPath))
		require.Zero(t, must(child.Stat()).ID.Volume, "not mounted yet")
		volume := must(child.StatAt("f")).ID.Volume
		require.NotZero(t, volume)
		require.Equal(t, volume, must(root.StatAt("child")).ID.Volume)
		require.ErrorIs(t, dir.Rename("g", child, "g", 0), syscall.EXDEV)
		again := must(m.PowerCut(0).Disk().Root().Open("child", hdd.ForRead))
		require.Equal(t, drifts, volume != must(again.Stat()).ID.Volume)
	}
}

func TestAShortWriteTearsNoSectorThatHeldData(t *testing.T) {
	for _, c := range []struct{ off, length, want int }{{0, 1400, 512}, {100, 200, 0}, {100, 1000, 412}, {1900, 300, 150}} {
		m := New(Options{})
		require.NoError(t, m.WriteFile("f", make([]byte, 2000)))
		file := must(m.Disk().Root().Open("f", hdd.ForWrite))
		m.Once(Backing, "WriteAt", func() error { return Short{syscall.EIO} })
		n, err := file.WriteAt(bytes.Repeat([]byte{1}, c.length), int64(c.off))
		require.ErrorIs(t, err, syscall.EIO)
		require.Equal(t, c.want, n)
		require.Equal(t, c.want, bytes.Count(must(m.ReadFile("f")), []byte{1}))
	}
}

// Whatever a client and an outsider do, no space and no name stays behind the last close,
// and a Kill leaves what closing every handle does.
func TestRandomWorkLeavesNothingBehind(t *testing.T) {
	forEachPersonality(t, func(t *testing.T, p Personality) {
		for seed := range uint64(40) {
			m, rng := New(Options{Personality: p}), rand.New(rand.NewPCG(seed, 0))
			ours, theirs := []hdd.Handle{m.Disk().Root()}, []hdd.Handle{m.Outsider().Root()}
			for step := range uint64(200) {
				if step%5 == 0 {
					_ = randomCall(rng, &theirs)
				}
				_ = randomCall(rng, &ours)
				m.PowerCut(step)
			}
			killed := m.Kill()
			for _, h := range append(ours[1:], theirs[1:]...) {
				require.NoError(t, h.Close())
			}
			require.Equal(t, describe(killed.Disk().Root()), describe(ours[0]), "seed %d", seed)
			require.NotContains(t, describe(ours[0]), ".nfs")
			require.Equal(t, killed.fs.usedPages, m.fs.usedPages)
		}
	})
}
