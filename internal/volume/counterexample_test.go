package volume

import (
	"bytes"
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
)

func (s *site) exclusiveWith(q *quirks) *bench {
	opts := s.options(-1, true)
	opts.Disk = quirkyDisk{opts.Disk, q}
	return mountWith(s.t, s.machine, opts)
}

func (b *bench) settleAll() {
	b.t.Helper()
	require.NoError(b.t, b.Flush(context.Background(), b.Root(), nil))
	require.NoError(b.t, b.cache.Await(blockcache.AllChanges))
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

func TestADirectoryThatReturnsToAVoidNameDoesNotGetItsOldEntries(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.warmed().exclusive()
	b.rename("dir", "moved")
	s.use(s.machine.PowerCut(0))

	b = s.exclusive()
	require.NoError(t, b.Unlink(b.node("moved"), "a"))
	b.create("moved/b", []byte("new"))
	b.settleAll()
	b.rename("moved", "dir")
	b.commitDiskJournal()
	s.use(s.machine.PowerCut(0))

	require.Equal(t, []string{"Makefile", "b"}, s.exclusive().list("dir"))
}

func TestAChangeBelowADirectoryWithANewIDIsDoubtedUnderTheOldOne(t *testing.T) {
	s := newSite(t, fake.Options{})
	// The root's names then lie in other leaves than its own entry.
	for i := range 300 {
		require.NoError(t, s.machine.WriteFile(fmt.Sprint("filler", i), nil))
	}
	b := s.warmed().exclusive()
	s.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Flash && c.Effect == fake.Reads {
			return syscall.EIO
		}
		return nil
	})
	b.node("dir")
	s.use(s.machine)
	_, err := b.SetAttr(b.node("dir/a"), Change{Mode: new(uint32(0o600))})
	require.NoError(t, err)
	b.commitDiskJournal()
	s.use(s.machine.PowerCut(0))
	require.EqualValues(t, 0o600, s.exclusive().attr("dir/a").Mode&0o777)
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

func TestARenameThatFailsAndIsMadeShowsTheDirectorysEntries(t *testing.T) {
	s := newSite(t, fake.Options{UnstableInodes: true})
	b := s.warmed().exclusive()
	b.mkdir("empty")
	root := s.machine.Outsider().Root()
	s.machine.Once(fake.Backing, "Rename", func() error {
		require.NoError(t, root.Rename("dir", root, "empty", 0))
		return syscall.ETIMEDOUT
	})
	require.Error(t, b.Rename(b.Root(), "dir", b.Root(), "empty", 0))
	require.Nil(t, b.find("dir"))
	require.NoError(t, b.Close(nil))
	require.Equal(t, []string{"Makefile", "a"}, s.exclusive().list("empty"))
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

func TestARenameDoesNotReplaceAChangeMadeRegardless(t *testing.T) {
	for name, target := range map[string]string{"an edit": "top", "a new file": "theirs"} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, fake.Options{}).warmed()
			require.NoError(t, s.machine.WriteFile(target, []byte("their work")))
			b := s.exclusive()
			if b.find(target) != nil {
				b.requireContent([]byte("in top"), target)
			}
			b.create("saved", []byte("ours"))
			if err := b.Rename(b.Root(), "saved", b.Root(), target, 0); err == nil {
				content, err := s.machine.ReadFile(target)
				require.NoError(t, err)
				require.Equal(t, "their work", string(content))
			}
		})
	}
}

func TestAMissSoonAfterAnotherLeavesNoBlendInTheCache(t *testing.T) {
	s := newSite(t, fake.Options{})
	require.NoError(t, s.machine.WriteFile("top", blocksOf(1, 4)))
	b := s.exclusive()
	_, err := b.Read(b.node("top"), make([]byte, 2*blockBytes), 0)
	require.NoError(t, err)
	require.NoError(t, s.machine.WriteFile("top", blocksOf(2, 4)))
	_, err = b.Read(b.node("top"), make([]byte, 2*blockBytes), 2*blockBytes)
	require.NoError(t, err)
	s.machine.Advance(time.Hour)
	require.NoError(t, errors.Join(b.Step(), b.Close(nil)))

	b = s.exclusive()
	got := make([]byte, 4*blockBytes)
	_, err = b.Read(b.node("top"), got, 0)
	require.NoError(t, err)
	require.True(t, bytes.Equal(got, blocksOf(1, 4)) || bytes.Equal(got, blocksOf(2, 4)), "it starts as version %d and ends as version %d", got[0], got[len(got)-1])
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

type revocationList map[string]bool

func (r revocationList) Revoke(token string) error    { r[token] = true; return nil }
func (r revocationList) Reinstate(token string) error { delete(r, token); return nil }
func (r revocationList) Revoked(token string) bool    { return r[token] }

func TestAChangeWhileTheCacheLoadsIsNotUndoneWhileBackingIsAway(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.shared()
	require.NoError(t, errors.Join(b.Warm(context.Background(), b.Root(), nil), b.Close(nil)))
	opts := s.options(5*time.Second, false)
	opts.LoadBehindBytes, opts.Revocations = 1, revocationList{}
	b = mountWith(t, s.machine, opts)
	require.True(t, b.loader.early.Load())
	require.NoError(t, b.Unlink(b.Root(), "top"))
	b.sync("")
	s.use(s.machine.PowerCut(0))
	later := s.options(5*time.Second, false)
	later.Revocations = opts.Revocations
	b = mountWith(t, s.machine, later)
	s.setAway(true)
	_, _, err := b.Lookup(b.Root(), "top")
	require.Error(t, err)
}

func TestNamesThatASharedMountLeftDoNotDisownBacking(t *testing.T) {
	s := newSite(t, fake.Options{UnstableInodes: true})
	b := s.shared()
	b.node("top")
	require.NoError(t, b.Close(nil))
	require.NoError(t, s.machine.Outsider().Root().Unlink("top"))
	for range 2 {
		require.NoError(t, s.exclusive().Close(nil))
	}
}

func TestManyFilesThatAwaitWriteBackDoNotKeepAMountFromStartingWithoutBacking(t *testing.T) {
	for name, c := range map[string]struct {
		files int
		crash bool
	}{"a few and a crash": {maxDoubtsInDir + 1, true}, "many and an unmount": {maxHeldDoubtsInDir + 1, false}} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, fake.Options{})
			for i := range c.files {
				require.NoError(t, s.machine.WriteFile(fmt.Sprint("dir/", i), []byte("old")))
			}
			b, err := s.warmed().detached()
			require.NoError(t, err)
			for i := range c.files {
				_, err = b.Write(b.node(fmt.Sprint("dir/", i)), []byte("new"), 0)
				require.NoError(t, err)
				b.sync(fmt.Sprint("dir/", i))
			}
			if !c.crash {
				require.ErrorIs(t, b.Close(nil), syscall.EHOSTDOWN)
			}
			s.use(s.machine.PowerCut(0))
			b, err = s.detached()
			require.NoError(t, err)
			b.requireContent([]byte("in dir/a"), "dir/a")
		})
	}
}

func TestANameThatIsTooLongIsRefusedInACachedDirectory(t *testing.T) {
	b := newSite(t, fake.Options{}).warmed().exclusive()
	_, _, err := b.Lookup(b.Root(), strings.Repeat("n", 256))
	require.ErrorIs(t, err, syscall.ENAMETOOLONG)
}

func TestADirectWriteIsNotLaidOverAChangeMadeRegardless(t *testing.T) {
	s := newSite(t, fake.Options{}).warmed()
	require.NoError(t, s.machine.WriteFile("top", []byte("their work")))
	opts := s.options(-1, true)
	opts.Cache.WritePolicy = blockcache.Through
	b := mountWith(t, s.machine, opts)
	b.requireContent([]byte("in top"), "top")
	_, _ = b.Append(b.node("top"), []byte("!!"), int64(len("in top"))) // it may be refused, or go to the new end
	content, err := s.machine.ReadFile("top")
	require.NoError(t, err)
	require.Contains(t, string(content), "their work")
}
