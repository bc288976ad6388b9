package volume

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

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

type outdatedNames []string

func (o *outdatedNames) Name(name Name) { *o = append(*o, name.Name) }
func (*outdatedNames) Node(NodeID)      {}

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

func TestAWriteReachesANestedFileSystemThatHasANewNumber(t *testing.T) {
	s := newSite(t, fake.Options{DriftingVolumes: true})
	m := s.machine
	require.NoError(t, errors.Join(m.Outsider().Root().Mkdir("sub", 0o755), m.Nest("sub"), m.WriteFile("sub/file", []byte("old")), m.Outsider().SyncAll()))
	s.warmed()
	s.use(s.machine.PowerCut(0))
	b := s.exclusive()
	file := b.node("sub/file")
	_, err := b.Write(file, []byte("new"), 0)
	require.NoError(t, err)
	require.NoError(t, b.Sync(file))
	require.NoError(t, b.Close(nil))
	content, err := s.machine.ReadFile("sub/file")
	require.NoError(t, err)
	require.Equal(t, "new", string(content))
}

func TestAllSpellingsOfANameShowTheSame(t *testing.T) {
	for name, run := range map[string]func(t *testing.T, b *bench){
		"a write": func(t *testing.T, b *bench) {
			b.requireContent([]byte("in top"), "top")
			_, err := b.Write(b.node("TOP"), []byte("a longer version"), 0)
			require.NoError(t, err)
			b.settleAll()
			b.requireContent([]byte("a longer version"), "top")
		},
		"a new name in a directory": func(t *testing.T, b *bench) {
			b.list("dir")
			b.create("DIR/new", []byte("new"))
			b.settleAll()
			require.NotNil(t, b.find("dir/new"))
		},
		"a removal, after a remount": func(t *testing.T, b *bench) {
			b.node("dir")
			b.node("top")
			require.NoError(t, b.Unlink(b.Root(), "TOP"))
			b.find("top")
			require.NoError(t, b.Close(nil))
			require.True(t, mountWith(t, b.machine, b.opts).find("top") == nil, "the name is still there")
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, newSite(t, fake.Options{UnstableInodes: true}).exclusiveWith(&quirks{foldCase: true}))
		})
	}
}

func TestADirectoryThatIsNotEmptyListsWhatKeepsIt(t *testing.T) {
	s := newSite(t, fake.Options{Personality: fake.NFS})
	b := s.warmed().exclusive()
	require.NoError(t, b.Unlink(b.node("dir"), "Makefile"))
	b.Serve(Kernel{ReportsOpens: true})
	require.NoError(t, b.Opened(b.node("dir/a")))
	require.NoError(t, b.Unlink(b.node("dir"), "a"))
	b.settleAll()
	s.use(s.machine.PowerCut(0))
	b = s.exclusive()
	require.ErrorIs(t, b.Rmdir(b.Root(), "dir"), syscall.ENOTEMPTY)
	require.NotEmpty(t, b.list("dir"))
}

func TestANameThatIsTooLongIsRefusedInACachedDirectory(t *testing.T) {
	b := newSite(t, fake.Options{}).warmed().exclusive()
	_, _, err := b.Lookup(b.Root(), strings.Repeat("n", 256))
	require.ErrorIs(t, err, syscall.ENAMETOOLONG)
}
