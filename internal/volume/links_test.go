package volume

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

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

// strand removes "dir/a" on NFS while it is open. The mount has not met its other name, "unmet".
func strand(t *testing.T) (*site, *bench, *Node) {
	s := newSite(t, fake.Options{Personality: fake.NFS, FreshStats: true})
	root := s.machine.Outsider().Root()
	dir, err := root.Open("dir", hdd.ForPath)
	require.NoError(t, err)
	require.NoError(t, dir.Link("a", root, "unmet"))
	b := s.exclusive()
	b.Serve(Kernel{KeepsCopies: true, ReportsOpens: true})
	n := b.node("dir/a")
	require.NoError(t, b.Opened(n))
	require.NoError(t, b.Unlink(b.node("dir"), "a"))
	return s, b, n
}

func TestARemovedLinkThatIsOpenKeepsItsDirectoryInDoubt(t *testing.T) {
	s, b, _ := strand(t)
	b.settleAll()
	s.machine.Advance(time.Minute)
	s.use(s.machine.Kill())
	inBacking, err := s.machine.Outsider().Root().StatAt("dir")
	require.NoError(t, err)
	require.Equal(t, inBacking.Mtime, s.exclusive().attr("dir").Mtime)
}

func TestARemovedLinkThatIsOpenIsNotCountedUnderAnotherName(t *testing.T) {
	s, b, n := strand(t)
	b.settleAll()
	require.EqualValues(t, 1, b.attr("unmet").Nlink)
	_, err := b.Read(n, make([]byte, 8), 0)
	require.NoError(t, err)
	b.settleAll()
	s.use(s.machine.Kill())
	require.EqualValues(t, 1, s.exclusive().attr("unmet").Nlink)
}

func TestARemovedLinkLeavesItsDirectoryWhenItIsClosed(t *testing.T) {
	s, b, n := strand(t)
	dir, err := s.machine.Outsider().Root().Open("dir", hdd.ForRead)
	require.NoError(t, err)
	entries, err := dir.List()
	require.NoError(t, err)
	require.Len(t, entries, 2, "NFS keeps the name as .nfsXXXX")
	for _, e := range entries {
		b.node("dir/" + e.Name)
	}
	_, err = b.Write(n, []byte("IN"), 0)
	require.NoError(t, err)
	b.Closed(n)
	require.NoError(t, b.Unlink(b.node("dir"), "Makefile"))
	require.NoError(t, b.Rmdir(b.Root(), "dir"))
	b.requireBacking("unmet", []byte("IN dir/a"))
}

func TestAChangeThroughOneNameShowsUnderAnotherWithoutLinkCounts(t *testing.T) {
	s, q := newSite(t, fake.Options{UnstableInodes: true}), &quirks{oneLink: true}
	b := s.exclusiveWith(q)
	_, _, err := b.Link(b.node("top"), b.Root(), "link")
	require.NoError(t, err)
	require.NoError(t, b.Close(nil))

	b = s.exclusiveWith(q)
	b.requireContent([]byte("in top"), "link")
	_, err = b.Write(b.node("top"), []byte("a longer version"), 0)
	require.NoError(t, err)
	require.NoError(t, b.Close(nil))

	s.exclusiveWith(q).requireContent([]byte("a longer version"), "link")
}

func TestAFileThatReplacesALinkWithoutLinkCountsGetsItsOwnNumber(t *testing.T) {
	s := newSite(t, fake.Options{UnstableInodes: true})
	mount := func() *bench {
		opts := s.options(time.Second, false)
		opts.Disk = quirkyDisk{opts.Disk, &quirks{oneLink: true}}
		return mountWith(t, s.machine, opts)
	}
	b := mount()
	_, _, err := b.Link(b.node("top"), b.Root(), "link")
	require.NoError(t, err)
	require.NoError(t, b.Close(nil))
	require.NoError(t, errors.Join(s.machine.Outsider().Root().Unlink("link"), s.machine.WriteFile("link", []byte("another file"))))
	b = mount()
	require.NotEqual(t, b.attr("top").Ino, b.attr("link").Ino)
}

func TestAnotherNameDoesNotShowAnOldVersionWhileBackingIsAway(t *testing.T) {
	s := newSite(t, fake.Options{UnstableInodes: true})
	root := s.machine.Outsider().Root()
	require.NoError(t, errors.Join(root.Link("top", root, "link"), s.machine.Outsider().SyncAll()))
	b := s.warmed().exclusive()
	b.requireContent([]byte("in top"), "link")
	require.NoError(t, b.Close(nil))
	s.use(s.machine.PowerCut(0))

	b = s.exclusive()
	_, err := b.Write(b.node("top"), []byte("a longer version"), 0)
	require.NoError(t, err)
	require.NoError(t, b.Close(nil))

	b, err = s.detached()
	require.NoError(t, err)
	if _, attr, err := b.Lookup(b.Root(), "link"); err == nil {
		require.EqualValues(t, len("a longer version"), attr.Size)
	}
}

// renumbered gives the regular files of one size an inode number of the test's choice.
type renumbered struct {
	hdd.Handle
	size   int64
	number uint64
}

func (h renumbered) shown(attr hdd.Attr, err error) (hdd.Attr, error) {
	if attr.IsRegular() && attr.Size == h.size {
		attr.ID.Inode = h.number
	}
	return attr, err
}

func (h renumbered) Stat() (hdd.Attr, error)              { return h.shown(h.Handle.Stat()) }
func (h renumbered) StatAt(name string) (hdd.Attr, error) { return h.shown(h.Handle.StatAt(name)) }

type renumberedDisk struct {
	hdd.Disk
	root renumbered
}

func (d renumberedDisk) Root() hdd.Handle { return d.root }

func TestANumberFromAnEarlierMountDoesNotJoinTwoFiles(t *testing.T) {
	s := newSite(t, fake.Options{UnstableInodes: true})
	b := s.exclusive()
	require.NoError(t, b.Warm(context.Background(), b.Root(), nil))
	const content = "a file with two names"
	_, _, err := b.Link(b.create("other", []byte(content)), b.Root(), "link")
	require.NoError(t, err)
	b.settleAll()
	number := b.attr("top").ID.Inode
	_, err = b.Write(b.node("top"), []byte("dirty!"), 0)
	require.NoError(t, err)
	b.sync("top")
	s.use(s.machine.PowerCut(0))

	s.setAway(true)
	opts := s.options(-1, true)
	opts.Disk, opts.Detached = renumberedDisk{opts.Disk, renumbered{opts.Disk.Root(), int64(len(content)), number}}, true
	b = mountWith(t, s.machine, opts)
	s.setAway(false)
	require.NoError(t, b.Recognise(opts.Disk))
	top := b.node("top")
	other, _, err := b.Lookup(b.Root(), "other")
	require.NoError(t, err)
	require.True(t, top != other, "two files have one node")
}
