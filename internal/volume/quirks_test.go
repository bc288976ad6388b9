package volume

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// quirks make the fake disk behave as file systems other than ext4 do.
type quirks struct {
	// oneLink gives every file a link count of 1, as sshfs does.
	oneLink bool
	// foldCase ignores letter case, as SMB does.
	foldCase bool
	// dropNext loses the next write, and tells only a sync or close of its handle, as sshfs does.
	dropNext bool
}

type quirkyDisk struct {
	hdd.Disk
	*quirks
}

func (d quirkyDisk) Root() hdd.Handle { return &quirkyHandle{Handle: d.Disk.Root(), quirks: d.quirks} }

type quirkyHandle struct {
	hdd.Handle
	*quirks
	untold error
}

func (h *quirkyHandle) spell(name string) string {
	if h.foldCase {
		return strings.ToLower(name)
	}
	return name
}

func (h *quirkyHandle) shown(attr hdd.Attr, err error) (hdd.Attr, error) {
	if h.oneLink {
		attr.Nlink = min(attr.Nlink, 1)
	}
	return attr, err
}

func (h *quirkyHandle) wrap(opened hdd.Handle, err error) (hdd.Handle, error) {
	if err != nil {
		return nil, err
	}
	return &quirkyHandle{Handle: opened, quirks: h.quirks}, nil
}

func (h *quirkyHandle) tell(err error) error {
	err, h.untold = errors.Join(h.untold, err), nil
	return err
}

func (h *quirkyHandle) Stat() (hdd.Attr, error)  { return h.shown(h.Handle.Stat()) }
func (h *quirkyHandle) Unlink(name string) error { return h.Handle.Unlink(h.spell(name)) }
func (h *quirkyHandle) Sync() error              { return h.tell(h.Handle.Sync()) }
func (h *quirkyHandle) SyncData() error          { return h.tell(h.Handle.SyncData()) }
func (h *quirkyHandle) Close() error             { return h.tell(h.Handle.Close()) }

func (h *quirkyHandle) StatAt(name string) (hdd.Attr, error) {
	return h.shown(h.Handle.StatAt(h.spell(name)))
}

func (h *quirkyHandle) Open(name string, access hdd.Access) (hdd.Handle, error) {
	return h.wrap(h.Handle.Open(h.spell(name), access))
}

func (h *quirkyHandle) Create(name string, perm uint32) (hdd.Handle, error) {
	return h.wrap(h.Handle.Create(h.spell(name), perm))
}

func (h *quirkyHandle) Link(name string, dir hdd.Handle, newName string) error {
	return h.Handle.Link(h.spell(name), dir.(*quirkyHandle).Handle, h.spell(newName))
}

func (h *quirkyHandle) Rename(name string, dir hdd.Handle, newName string, flags uint32) error {
	return h.Handle.Rename(h.spell(name), dir.(*quirkyHandle).Handle, h.spell(newName), flags)
}

func (h *quirkyHandle) WriteAt(p []byte, off int64) (int, error) {
	if h.dropNext {
		h.dropNext, h.untold = false, syscall.EIO
		return len(p), nil
	}
	return h.Handle.WriteAt(p, off)
}

// mountQuirky keeps one idle handle open.
func mountQuirky(t *testing.T, m *fake.Machine, q *quirks, writes blockcache.WritePolicy) *bench {
	return mountWith(t, m, Options{
		Disk: quirkyDisk{m.Disk(), q}, MaxDescriptors: 1,
		Cache: blockcache.Config{WritePolicy: writes, WritebackDelay: time.Hour, Manual: true},
	})
}

func TestALinkKeepsTheDataWhereEveryLinkCountIsOne(t *testing.T) {
	linked := map[string]func(b *bench){
		"through the mount": func(b *bench) {
			require.NoError(b.t, errorOf(b.Link(b.create("draft", blocksOf(1, 2)), b.Root(), "final")))
		},
		"before the mount met it": func(b *bench) {
			require.NoError(b.t, b.machine.WriteFile("draft", nil))
			root := b.machine.Outsider().Root()
			require.NoError(b.t, root.Link("draft", root, "final"))
			_, err := b.Write(b.node("draft"), blocksOf(1, 2), 0)
			require.NoError(b.t, err)
		},
	}
	removed := map[string]func(b *bench){
		"unlinked": func(b *bench) { require.NoError(b.t, b.Unlink(b.Root(), "draft")) },
		"replaced": func(b *bench) {
			b.create("next", blocksOf(2, 1))
			b.rename("next", "draft")
		},
	}
	underWriteBack(t, func(t *testing.T, writes blockcache.WritePolicy) {
		for first, link := range linked {
			for second, remove := range removed {
				t.Run(first+"/"+second, func(t *testing.T) {
					q := &quirks{oneLink: true}
					b := mountQuirky(t, fake.New(fake.Options{UnstableInodes: true}), q, writes)
					link(b)
					remove(b)
					b.requireContent(blocksOf(1, 2), "final")
					b.sync("final")
					mountQuirky(t, b.machine.PowerCut(0), q, writes).requireContent(blocksOf(1, 2), "final")
				})
			}
		}
	})
}

func TestABarrierHearsOfAWriteThatFailedOnAnEarlierHandle(t *testing.T) {
	for name, changeHandle := range map[string]func(b *bench, f *inode){
		"reopened by a lookup": func(b *bench, _ *inode) { b.node("f") },
		"closed while idle":    func(b *bench, _ *inode) { b.create("other", nil) },
		"replaced while in use": func(b *bench, f *inode) {
			_, err := f.Acquire(hdd.ForWrite)
			require.NoError(b.t, err)
			b.t.Cleanup(f.Release)
			b.node("f")
		},
	} {
		for call, barrier := range map[string]func(*Volume, *Node) error{"fsync": (*Volume).Sync, "fdatasync": (*Volume).SyncData} {
			t.Run(name+"/"+call, func(t *testing.T) {
				q := &quirks{}
				b := mountQuirky(t, fake.New(fake.Options{UnstableInodes: true}), q, blockcache.Through)
				f := b.create("f", blocksOf(1, 2))
				require.NoError(t, b.Sync(f))
				q.dropNext = true
				_, err := b.Write(f, blocksOf(2, 1), 0)
				require.NoError(t, err)
				changeHandle(b, f.inode)
				require.ErrorIs(t, barrier(b.Volume, f), syscall.EIO)
				b.requireContent(blocksOf(1, 2), "f")
				require.ErrorIs(t, barrier(b.Volume, f), syscall.EIO, "the first caller may have been a bystander")
				_, err = b.Write(f, blocksOf(2, 1), 0)
				require.NoError(t, err)
				require.NoError(t, barrier(b.Volume, f))
			})
		}
	}
}

func TestRecoveryTakesTwoSpellingsForOneName(t *testing.T) {
	for name, last := range map[string]func(b *bench){
		"kept":   func(*bench) {},
		"linked": func(b *bench) { require.NoError(b.t, errorOf(b.Link(b.node("Photo"), b.Root(), "copy"))) },
		"replaced": func(b *bench) {
			require.NoError(b.t, b.Unlink(b.Root(), "Photo"))
			b.create("Photo", blocksOf(1, 2))
			b.sync("Photo")
		},
	} {
		t.Run(name, func(t *testing.T) {
			underWriteBack(t, func(t *testing.T, writes blockcache.WritePolicy) {
				m, q := fake.New(fake.Options{}), &quirks{foldCase: true}
				require.NoError(t, m.WriteFile("photo", blocksOf(1, 2)))
				b := mountQuirky(t, m, q, writes)
				b.commitDiskJournal()
				b.rename("photo", "between")
				b.rename("between", "Photo")
				last(b)
				for _, crashed := range []*fake.Machine{m.Kill(), m.PowerCut(0)} {
					mountQuirky(t, crashed, q, writes).requireContent(blocksOf(1, 2), "Photo")
				}
			})
		})
	}
}

func TestAnUnlinkWaitsOnlyForAFailureThatMayPass(t *testing.T) {
	for errno, want := range map[syscall.Errno]error{syscall.EIO: syscall.EIO, syscall.ENOSPC: nil} {
		m := fake.New(fake.Options{UnstableInodes: true})
		require.NoError(t, m.WriteFile("f", blocksOf(1, 2)))
		b := mountQuirky(t, m, &quirks{oneLink: true}, blockcache.Persist)
		_, err := b.Write(b.node("f"), blocksOf(2, 2), 0)
		require.NoError(t, err)
		refuse(m, "WriteAt", errno)
		if require.ErrorIs(t, b.Unlink(b.Root(), "f"), want); want != nil {
			b.requireContent(blocksOf(2, 2), "f")
		}
	}
}

func TestATrueLinkCountOutweighsAKnownName(t *testing.T) {
	m := fake.New(fake.Options{UnstableInodes: true})
	b := mountQuirky(t, m, &quirks{}, blockcache.Flush)
	f := b.create("a", blocksOf(1, 2))
	require.NoError(t, errorOf(b.Link(f, b.Root(), "b")))
	b.sync("a")
	require.NoError(t, m.WriteFile("theirs", blocksOf(7, 2)))
	b.renameInBacking("theirs", "b")
	require.NoError(t, b.Unlink(b.Root(), "a"))
	_, err := b.Write(f, blocksOf(2, 2), 0)
	require.NoError(t, errors.Join(err, b.Sync(f)))
	b.requireContent(blocksOf(7, 2), "b")
}

func TestRecoveryTellsAnotherSpellingFromAnotherLink(t *testing.T) {
	m, q := fake.New(fake.Options{}), &quirks{foldCase: true}
	require.NoError(t, m.WriteFile("kept", blocksOf(1, 2)))
	root := m.Outsider().Root()
	require.NoError(t, errors.Join(root.Link("kept", root, "old"), root.Link("kept", root, "photo")))
	b := mountQuirky(t, m, q, blockcache.Persist)
	b.commitDiskJournal()
	b.node("kept")
	require.NoError(t, b.Unlink(b.Root(), "old"))
	b.rename("photo", "between")
	b.rename("between", "Photo")
	b.sync("")
	require.ElementsMatch(t, []string{"kept", "photo"}, mountQuirky(t, m.PowerCut(0), q, blockcache.Persist).names(""))
}

func TestLinksThatDifferOnlyInCaseAreTwoWhereCaseCounts(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	require.NoError(t, errorOf(b.Link(b.create("photo", blocksOf(1, 1)), b.Root(), "Photo")))
	b.commitDiskJournal()
	require.NoError(t, b.Unlink(b.Root(), "photo"))
	b.sync("")
	require.Equal(t, []string{"Photo"}, b.afterPowerCut().names(""))
}
