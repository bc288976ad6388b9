package volume

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// site is a machine whose backing can be counted and taken away.
type site struct {
	t           *testing.T
	machine     *fake.Machine
	personality fake.Personality
	calls       atomic.Int64
	missing     atomic.Pointer[chan struct{}]
}

func newSite(t *testing.T, backing fake.Options) *site {
	s := &site{t: t, personality: backing.Personality}
	s.use(fake.New(backing))
	root := s.machine.Outsider().Root()
	require.NoError(t, root.Mkdir("dir", 0o755))
	for _, path := range []string{"top", "dir/a", "dir/Makefile"} {
		require.NoError(t, s.machine.WriteFile(path, []byte("in "+path)))
	}
	require.NoError(t, s.machine.Outsider().SyncAll())
	s.machine.Advance(time.Hour)
	return s
}

func onEachBacking(t *testing.T, run func(t *testing.T, s *site)) {
	for _, p := range fake.Personalities() {
		t.Run(p.String(), func(t *testing.T) { run(t, newSite(t, fake.Options{Personality: p, FreshStats: true})) })
	}
}

func (s *site) use(m *fake.Machine) {
	s.machine = m
	s.setAway(false)
	m.SetHook(func(c fake.Call) error {
		if c.Device != fake.Backing {
			return nil
		}
		s.calls.Add(1)
		select {
		case <-*s.missing.Load():
			return syscall.EHOSTDOWN
		default:
			return nil
		}
	})
}

func (s *site) setAway(away bool) {
	c := make(chan struct{})
	if s.missing.Store(&c); away {
		close(c)
	}
}

func (s *site) options(revalidate time.Duration, exclusive bool) Options {
	return Options{
		Disk: s.machine.Disk(), Revalidate: revalidate, Exclusive: exclusive, Missing: func() <-chan struct{} { return *s.missing.Load() },
		Cache: blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Manual: true},
	}
}

func (s *site) exclusive() *bench { return mountWith(s.t, s.machine, s.options(-1, true)) }
func (s *site) shared() *bench    { return mountWith(s.t, s.machine, s.options(5*time.Second, false)) }

func (s *site) detached() (*bench, error) {
	s.setAway(true)
	opts := s.options(-1, true)
	opts.BackingPath, opts.Store, opts.Cache.Now, opts.Detached = "/backing", s.machine.Store(), s.machine.Now, true
	v, err := Open(opts)
	return &bench{v, s.t, s.machine}, err
}

// warmed leaves everything in the cache, as an exclusive mount does.
func (s *site) warmed() *site {
	b := s.exclusive()
	require.NoError(s.t, b.Warm(context.Background(), b.Root(), nil))
	require.NoError(s.t, b.Close(nil))
	return s
}

func (s *site) requireNoCalls(work func()) {
	s.t.Helper()
	before := s.calls.Load()
	work()
	require.Equal(s.t, before, s.calls.Load(), "calls on backing")
}

func (b *bench) list(path string) (names []string) {
	b.t.Helper()
	entries, err := b.List(b.node(path))
	require.NoError(b.t, err)
	for _, e := range entries {
		names = append(names, e.Name)
	}
	slices.Sort(names)
	return names
}

func (b *bench) attr(path string) Attr {
	attr, err := b.GetAttr(b.node(path))
	require.NoError(b.t, err)
	return attr
}

// readEverything does what ls -lR, grep -r, getfattr -R, make and df do to a new site.
func (b *bench) readEverything() {
	b.t.Helper()
	require.Equal(b.t, []string{"dir", "top"}, b.list(""))
	require.Equal(b.t, []string{"Makefile", "a"}, b.list("dir"))
	for _, path := range []string{"top", "dir/a", "dir/Makefile"} {
		b.requireContent([]byte("in "+path), path)
		names, err := b.ListXattrs(b.node(path))
		require.NoError(b.t, err)
		require.Empty(b.t, names)
		_, err = b.GetXattr(b.node(path), accessACL)
		require.Contains(b.t, []error{syscall.ENODATA, syscall.EOPNOTSUPP}, err)
		hole, err := b.Find(b.node(path), 0, unix.SEEK_HOLE)
		require.NoError(b.t, err)
		require.Equal(b.t, b.attr(path).Size, hole)
	}
	require.Nil(b.t, b.find("dir/missing"))
	space, err := b.Statfs(b.Root())
	require.NoError(b.t, err)
	require.NotZero(b.t, space.Blocks)
}

func TestAnExclusiveMountServesWhatIsCachedWithNoCall(t *testing.T) {
	onEachBacking(t, func(t *testing.T, s *site) {
		b := s.warmed().exclusive()
		for range 2 {
			s.requireNoCalls(func() {
				b.readEverything()
				require.Nil(t, b.find("dir/makefile"))
				require.NoError(t, b.Step())
			})
			s.use(s.machine.PowerCut(1))
			b = s.exclusive()
		}
	})
}

func TestOurOwnChangesAreCachedOnceSettled(t *testing.T) {
	onEachBacking(t, func(t *testing.T, s *site) {
		b := s.warmed().exclusive()
		b.mkdir("new")
		b.create("new/made", []byte("made"))
		b.rename("dir", "new/moved")
		require.NoError(t, b.Unlink(b.Root(), "top"))
		require.NoError(t, b.Warm(context.Background(), b.Root(), nil))
		require.NoError(t, b.Flush(context.Background(), b.Root(), nil))
		s.use(s.machine.PowerCut(1))
		b = s.exclusive()
		s.requireNoCalls(func() {
			require.Equal(t, []string{"made", "moved"}, b.list("new"))
			b.requireContent([]byte("in dir/a"), "new/moved/a")
			require.EqualValues(t, 4, b.attr("new/made").Size)
		})
	})
}

func TestACrashPutsOnlyWhatWasChangingInDoubt(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.warmed().exclusive()
	b.rename("top", "renamed")
	b.commitDiskJournal()
	s.use(s.machine.PowerCut(0))
	b = s.exclusive()
	s.requireNoCalls(func() {
		require.Equal(t, []string{"Makefile", "a"}, b.list("dir"))
		b.requireContent([]byte("in dir/a"), "dir/a")
	})
	require.Equal(t, []string{"dir", "renamed"}, b.list(""))
}

func TestLinkTargetsAndExtendedAttributesAreCached(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.exclusive()
	_, _, err := b.Symlink(b.Root(), "link", "far/away", Caller{})
	require.NoError(t, err)
	large := blocksOf(1, 1)
	require.NoError(t, b.SetXattr(b.node("top"), "user.small", []byte("value"), 0))
	require.NoError(t, b.SetXattr(b.node("top"), "user.large", large, 0))
	require.NoError(t, b.Close(nil))
	b = s.exclusive()
	s.requireNoCalls(func() {
		target, err := b.Readlink(b.node("link"))
		require.NoError(t, err)
		require.Equal(t, "far/away", target)
		value, err := b.GetXattr(b.node("top"), "user.small")
		require.NoError(t, err)
		require.Equal(t, "value", string(value))
	})
	value, err := b.GetXattr(b.node("top"), "user.large")
	require.NoError(t, err)
	require.Equal(t, large, value)
	require.NoError(t, b.RemoveXattr(b.node("top"), "user.small"))
	_, err = b.GetXattr(b.node("top"), "user.small")
	require.ErrorIs(t, err, syscall.ENODATA)
}

func TestAnAttributeThatBackingListsButDeniesCostsNoCall(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.exclusive()
	require.NoError(t, b.SetXattr(b.node("top"), "user.denied", []byte("value"), 0))
	s.machine.Once(fake.Backing, "GetXattr", func() error { return syscall.ENODATA })
	require.NoError(t, b.Warm(context.Background(), b.node("top"), nil))
	s.use(s.machine)
	s.requireNoCalls(func() {
		_, err := b.GetXattr(b.node("top"), "user.denied")
		require.ErrorIs(t, err, syscall.ENODATA)
	})
}

func TestAMountThatIsNotExclusiveEndsTheTrust(t *testing.T) {
	for _, revalidate := range []time.Duration{-1, 0, time.Second} {
		s := newSite(t, fake.Options{}).warmed()
		require.NoError(t, mountWith(t, s.machine, s.options(revalidate, false)).Close(nil))
		require.NoError(t, s.machine.WriteFile("dir/a", []byte("theirs")))
		require.NoError(t, s.machine.WriteFile("dir/b", nil))
		b := s.exclusive()
		b.requireContent([]byte("theirs"), "dir/a")
		require.Equal(t, []string{"Makefile", "a", "b"}, b.list("dir"))
	}
}

func TestAMissNeverBlendsAChangeMadeRegardless(t *testing.T) {
	s := newSite(t, fake.Options{})
	require.NoError(t, s.machine.WriteFile("top", blocksOf(1, 4)))
	b := s.exclusive()
	_, err := b.Read(b.node("top"), make([]byte, 2*blockBytes), 0)
	require.NoError(t, err)
	require.NotZero(t, b.Counters(b.node("top")).CachedBytes)
	require.NoError(t, b.Close(nil))
	require.NoError(t, s.machine.WriteFile("top", blocksOf(2, 5)))
	b = s.exclusive()
	b.requireContent(blocksOf(2, 5), "top")
	require.EqualValues(t, 5*blockBytes, b.attr("top").Size)
}

func TestAFileThatWasRemovedRegardlessIsForgottenAtTheFirstMiss(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.exclusive()
	require.NoError(t, b.WarmNames(context.Background(), b.Root(), nil))
	require.NoError(t, b.Close(nil))
	require.NoError(t, s.machine.Outsider().Root().Unlink("top"))
	b = s.exclusive()
	_, err := b.Read(b.node("top"), make([]byte, 10), 0)
	require.ErrorIs(t, err, syscall.ESTALE)
	require.Equal(t, []string{"dir"}, b.list(""))
	require.Nil(t, b.find("top"))
}

type outdatedNames []string

func (o *outdatedNames) Name(name Name) { *o = append(*o, name.Name) }
func (*outdatedNames) Node(NodeID)      {}

func TestRefreshFindsEveryKindOfChange(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.warmed().exclusive()
	b.readEverything()
	dir, err := s.machine.OpenPath("dir", hdd.ForRead)
	require.NoError(t, err)
	require.NoError(t, dir.Unlink("Makefile"))
	require.NoError(t, dir.SetXattr("user.theirs", []byte("x"), 0))
	require.NoError(t, s.machine.WriteFile("dir/missing", []byte("new")))
	require.NoError(t, s.machine.WriteFile("dir/a", []byte("rewritten")))
	var outdated outdatedNames
	require.NoError(t, b.Refresh(context.Background(), b.node("dir"), &outdated))
	require.ElementsMatch(t, []string{"Makefile", "missing"}, outdated)
	require.NoError(t, b.Close(nil))
	b = s.exclusive()
	s.requireNoCalls(func() {
		require.Equal(t, []string{"a", "missing"}, b.list("dir"))
		names, err := b.ListXattrs(b.node("dir"))
		require.NoError(t, err)
		require.Equal(t, []string{"user.theirs"}, names)
	})
	b.requireContent([]byte("rewritten"), "dir/a")
}

func TestIdentityOutlastsWriteBackAndTheMount(t *testing.T) {
	for name, mount := range map[string]func(*site) *bench{"exclusive": (*site).exclusive, "shared": (*site).shared} {
		t.Run(name, func(t *testing.T) {
			onEachBacking(t, func(t *testing.T, s *site) {
				b := mount(s)
				made, gone := b.create("dir/made", []byte("data")), b.node("top")
				b.rename("dir/made", "dir/renamed")
				before := b.attr("dir/renamed")
				require.NoError(t, b.Unlink(b.Root(), "top"))
				s.machine.Advance(time.Minute)
				require.NoError(t, b.Close(nil))

				s.use(s.machine.PowerCut(0))
				b = mount(s)
				found, after, err := b.Resolve(made.ID())
				require.NoError(t, err)
				require.Equal(t, []uint64{uint64(made.Generation()), before.Ino}, []uint64{uint64(found.Generation()), after.Ino})
				// exFAT forgets its ctimes, so that nothing shows that the file is as we left it.
				if name == "exclusive" || s.personality != fake.ExFAT {
					require.Equal(t, before.Ctime, after.Ctime)
				}
				require.Same(t, found, b.node("dir/renamed"))
				parent, _, err := b.Parent(b.node("dir"))
				require.NoError(t, err)
				require.Same(t, b.Root(), parent)
				for _, id := range []NodeID{gone.ID(), made.ID() + 1000, passingNodes + 1} {
					_, _, err = b.Resolve(id)
					require.ErrorIs(t, err, syscall.ESTALE)
				}
			})
		})
	}
}

func TestAnOutsideChangeMovesTheCtime(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.shared()
	b.create("made", []byte("data"))
	require.NoError(t, b.Flush(context.Background(), b.Root(), nil))
	before := b.attr("made")
	file, err := s.machine.OpenPath("made", hdd.ForPath)
	require.NoError(t, err)
	require.NoError(t, file.Chmod(0o600))
	require.NotEqual(t, before.Ctime, b.attr("made").Ctime)
}

func TestAChangeThroughOneNameShowsUnderAllOthers(t *testing.T) {
	for _, unstable := range []bool{false, true} {
		s := newSite(t, fake.Options{UnstableInodes: unstable})
		b := s.exclusive()
		_, _, err := b.Link(b.node("top"), b.node("dir"), "link")
		require.NoError(t, err)
		require.NoError(t, b.Close(nil))
		for i, through := range []string{"top", "dir/link"} {
			s.use(s.machine.PowerCut(uint64(i)))
			b = s.exclusive()
			content := []byte("written through " + through)
			_, err = b.Write(b.node(through), content, 0)
			require.NoError(t, err)
			require.NoError(t, b.Close(nil))
			b = s.exclusive()
			b.requireContent(content, []string{"dir/link", "top"}[i])
			require.Equal(t, b.attr("top").Ino, b.attr("dir/link").Ino)
			require.NoError(t, b.Close(nil))
		}
	}
}

func TestASharedMountServesWhatIsCachedWhileBackingIsAway(t *testing.T) {
	onEachBacking(t, func(t *testing.T, s *site) {
		b := s.shared()
		require.NoError(t, b.Warm(context.Background(), b.Root(), nil))
		require.NoError(t, b.Close(nil))
		b = s.shared()
		_, err := b.Statfs(b.Root())
		require.NoError(t, err)
		s.setAway(true)
		b.readEverything()
		require.Equal(t, guessLife, b.Life())
		_, _, err = b.Mkdir(b.Root(), "new", 0o755, Caller{})
		require.ErrorIs(t, err, syscall.EHOSTDOWN)
		b.readEverything()

		require.NoError(t, s.machine.WriteFile("dir/a", []byte("theirs")))
		s.setAway(false)
		b.requireContent([]byte("theirs"), "dir/a")
		require.NoError(t, b.Close(nil))

		b = mountWith(t, s.machine, s.options(0, false))
		s.setAway(true)
		_, _, err = b.Lookup(b.Root(), "top")
		require.ErrorIs(t, err, syscall.EHOSTDOWN)
	})
}

func TestWhatIsNotCachedFailsWhileBackingIsAway(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.exclusive()
	dir := b.node("dir")
	b.node("dir/a")
	s.setAway(true)
	_, err := b.List(dir)
	require.ErrorIs(t, err, syscall.EHOSTDOWN, "half a listing would pass for the whole")
	_, _, err = b.Lookup(dir, "Makefile")
	require.ErrorIs(t, err, syscall.EHOSTDOWN)
	_, err = b.Read(b.node("dir/a"), make([]byte, 10), 0)
	require.ErrorIs(t, err, syscall.EHOSTDOWN)
}

func TestALookupThatHangsIsAnsweredOnceBackingCountsAsMissing(t *testing.T) {
	s := newSite(t, fake.Options{Personality: fake.NFS})
	b := s.shared()
	b.node("top")
	back := make(chan struct{})
	defer close(back)
	missing := *s.missing.Load()
	s.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Backing {
			close(missing)
			<-back
		}
		return nil
	})
	b.node("top")
}

func TestPersistWritesOnWithoutBackingAcrossMounts(t *testing.T) {
	onEachBacking(t, func(t *testing.T, s *site) {
		s.warmed()
		for _, content := range []string{"first version", "second version"} {
			b, err := s.detached()
			require.NoError(t, err)
			_, err = b.Write(b.node("dir/a"), []byte(content), 0)
			require.NoError(t, err)
			b.sync("dir/a")
			s.use(s.machine.PowerCut(0))
			b, err = s.detached()
			require.NoError(t, err)
			b.requireContent([]byte(content), "dir/a")
			b.requireContent([]byte("in top"), "top")
			require.Equal(t, []string{"Makefile", "a"}, b.list("dir"))
			require.ErrorIs(t, b.Close(nil), syscall.EHOSTDOWN)
		}
		b, err := s.detached()
		require.NoError(t, err)
		s.setAway(false)
		require.NoError(t, b.Recognise(s.machine.Disk()))
		require.NoError(t, b.Close(nil))
		content, err := s.machine.ReadFile("dir/a")
		require.NoError(t, err)
		require.Equal(t, "second version", string(content))
	})
}

func TestWhenAMountCannotStartWithoutBacking(t *testing.T) {
	for name, leave := range map[string]func(s *site){
		"a new cache":    func(*site) {},
		"a shared mount": func(s *site) { require.NoError(t, s.warmed().shared().Close(nil)) },
		"a name to replay": func(s *site) {
			b := s.warmed().exclusive()
			require.NoError(t, b.Sync(b.create("made", []byte("promised"))))
			s.use(s.machine.PowerCut(0))
		},
	} {
		s := newSite(t, fake.Options{})
		leave(s)
		_, err := s.detached()
		require.ErrorIs(t, err, ErrNeedsBacking, name)
		s.setAway(false)
		if b := s.exclusive(); name == "a name to replay" {
			b.requireContent([]byte("promised"), "made")
		}
	}
}

func TestAnEmptyMountPointIsNotTakenForBacking(t *testing.T) {
	for _, unstable := range []bool{false, true} {
		s := newSite(t, fake.Options{UnstableInodes: unstable}).warmed()
		b, err := s.detached()
		require.NoError(t, err)
		require.ErrorIs(t, b.Recognise(fake.New(fake.Options{UnstableInodes: true}).Disk()), ErrOtherDirectory)
	}
}

func TestASharedListingHoldsForRevalidateAndTakesOurChanges(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.shared()
	require.Equal(t, []string{"dir", "top"}, b.list(""))
	require.NoError(t, b.Unlink(b.Root(), "top"))
	require.NoError(t, s.machine.WriteFile("theirs", nil))
	s.machine.Advance(3 * time.Second)
	s.requireNoCalls(func() {
		require.Equal(t, []string{"dir"}, b.list(""))
		life, err := b.ReadDir(b.Root(), tree.Start, func(DirEntry) bool { return true })
		require.NoError(t, err)
		require.LessOrEqual(t, life, 2*time.Second)
	})
	s.machine.Advance(2 * time.Second)
	require.Equal(t, []string{"dir", "theirs"}, b.list(""))
}

func TestADirectoryThatTheTreeCannotHoldIsNotListedForEachRequest(t *testing.T) {
	s := newSite(t, fake.Options{})
	const count = 12_000
	for i := range count {
		require.NoError(t, s.machine.Outsider().Root().Mknod(fmt.Sprintf("%0200d", i), syscall.S_IFIFO, 0))
	}
	b, lists, seen := s.exclusive(), 0, 0
	s.machine.SetHook(func(c fake.Call) error {
		if c.Op == "List" {
			lists++
		}
		return nil
	})
	for after, last := tree.Start, tree.Offset(0); after != last; {
		last = after
		_, err := b.ReadDir(b.Root(), after, func(e DirEntry) bool {
			after, seen = e.Offset, seen+1
			return seen%100 != 0
		})
		require.NoError(t, err)
		require.NoError(t, b.Step())
	}
	require.Equal(t, count+2, seen)
	require.Equal(t, 2, lists)
	require.Empty(t, b.readings.byDir)
	require.LessOrEqual(t, b.Stats().TreeBytes, b.Stats().CapacityBytes/2)
}

func TestPinnedNamesOutlastAWalkOfMoreThanFits(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.exclusive()
	require.NoError(t, b.Pin(context.Background(), b.node("dir")))
	for i := range 40 {
		dir := fmt.Sprint("other", i)
		b.mkdir(dir)
		handle, err := s.machine.OpenPath(dir, hdd.ForRead)
		require.NoError(t, err)
		for j := range 300 {
			require.NoError(t, handle.Mknod(fmt.Sprintf("%0200d", j), syscall.S_IFIFO, 0))
		}
		require.NoError(t, b.Refresh(context.Background(), b.node(dir), new(outdatedNames)))
	}
	require.Less(t, b.Stats().TreeEntries, uint64(40*300))
	require.NoError(t, b.Close(nil))
	b, err := s.detached()
	require.NoError(t, err)
	require.Equal(t, []string{"Makefile", "a"}, b.list("dir"))
	b.requireContent([]byte("in dir/a"), "dir/a")
}

func TestADamagedLeafIsReadFromBackingAgain(t *testing.T) {
	s := newSite(t, fake.Options{}).warmed()
	b := s.exclusive()
	page := make([]byte, blockBytes)
	for _, no := range b.cache.Images().Numbers() {
		require.True(t, b.cache.Images().Write(no, page))
	}
	require.NoError(t, b.cache.Await(blockcache.AllChanges))
	s.use(s.machine.PowerCut(0))
	s.exclusive().readEverything()
}

// linkedSite has "top" and "dir/link" for one file, on a backing that gives out new numbers at each power cut.
func linkedSite(t *testing.T) *site {
	s := newSite(t, fake.Options{UnstableInodes: true})
	dir, err := s.machine.OpenPath("dir", hdd.ForRead)
	require.NoError(t, err)
	require.NoError(t, s.machine.Outsider().Root().Link("top", dir, "link"))
	require.NoError(t, s.machine.Outsider().SyncAll())
	return s
}

func TestALinkedFileIsCachedUnderEachNameWithoutStableIdentities(t *testing.T) {
	s := linkedSite(t).warmed()
	for _, first := range []string{"top", "dir/link"} {
		s.use(s.machine.PowerCut(0))
		b := s.exclusive()
		s.requireNoCalls(func() {
			b.requireContent([]byte("in top"), first)
			require.Same(t, b.node("top"), b.node("dir/link"))
		})
		require.NoError(t, b.Close(nil))
	}
}

func TestANameThatIsMetAfterRenumberingJoinsItsFile(t *testing.T) {
	for _, order := range [][]string{{"top", "dir/link"}, {"dir/link", "top"}} {
		for _, holdsBoth := range []bool{false, true} {
			s := linkedSite(t)
			b := s.exclusive()
			require.NoError(t, b.Warm(context.Background(), b.node("top"), nil))
			require.NoError(t, b.Close(nil))
			s.use(s.machine.PowerCut(0))
			b = s.exclusive()
			if holdsBoth {
				require.Same(t, b.node(order[0]), b.node(order[1]))
			}
			_, err := b.Write(b.node(order[0]), []byte("through one name"), 0)
			require.NoError(t, err)
			if holdsBoth {
				b.requireContent([]byte("through one name"), order[1])
			}
			require.NoError(t, b.Close(nil))
			s.exclusive().requireContent([]byte("through one name"), order[1])
		}
	}
}

func TestADirectoryStaysInDoubtWhileARemovedLinkInItIsOpen(t *testing.T) {
	s := newSite(t, fake.Options{Personality: fake.NFS, FreshStats: true})
	root := s.machine.Outsider().Root()
	dir, err := root.Open("dir", hdd.ForPath)
	require.NoError(t, err)
	require.NoError(t, dir.Link("a", root, "unmet"))
	b := s.exclusive()
	b.Serve(Kernel{KeepsCopies: true, ReportsOpens: true})
	require.NoError(t, b.Opened(b.node("dir/a")))
	require.NoError(t, b.Unlink(b.node("dir"), "a"))
	b.settleAll()

	s.machine.Advance(time.Minute)
	s.use(s.machine.Kill())
	inBacking, err := s.machine.Outsider().Root().StatAt("dir")
	require.NoError(t, err)
	require.Equal(t, inBacking.Mtime, s.exclusive().attr("dir").Mtime)
}
