package volume

import (
	"errors"
	"fmt"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// The checkpoint syncs the mkdir that made the file volatile, but began too early to retire its creation.
func TestAFileCreatedDuringACheckpointKeepsItsPromise(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.mkdir("d")
	b.machine.Once(fake.Backing, "Sync", func() error {
		b.create("d/f", blocksOf(1, 2))
		return nil
	})
	require.NoError(t, b.checkpoint())
	b.sync("d/f")
	b.mkdir("e")
	b.rename("d/f", "e/f")
	b.afterPowerCut().requireContent(blocksOf(1, 2), "d/f", "e/f")
}

func TestAnUnlinkedFileThatBypassedTheLogDoesNotComeBackEmpty(t *testing.T) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Flush, blockcache.Persist} {
		t.Run(writes.String(), func(t *testing.T) {
			b := newBench(t, writes)
			f, content := b.create("f", nil), blocksOf(1, 2)
			b.writeDirect(f, content)
			require.NoError(t, b.cache.Await(blockcache.AllChanges))
			b.sync("f")
			require.NoError(t, b.Unlink(b.Root(), "f"))
			b.commitDiskJournal()
			if after := b.afterPowerCut(); after.find("f") != nil {
				after.requireContent(content, "f")
			}
		})
	}
}

func TestDirtyDataIsFoundAfterADirectoryRenameWhoseSyncFailed(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.mkdir("old")
	b.create("old/f", blocksOf(1, 2))
	b.sync("old/f")
	b.machine.Once(fake.Backing, "Rename", func() error {
		b.machine.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
		return nil
	})
	b.rename("old", "new")
	b.rename("new/f", "new/g")
	require.NoError(t, b.Step())
	b.sync("new/g")
	b.afterPowerCut().requireContent(blocksOf(1, 2), "new/g")
}

// Backing fails once, just as the SSD is taken out of service, so the log cannot be emptied at that moment.
func TestALogThatOutlivesItsSSDsFailureUndoesNothing(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.create("a", blocksOf(1, 2))
	b.sync("a")
	b.machine.Advance(time.Minute)
	b.create("other", blocksOf(2, 1))
	b.machine.Once(fake.Flash, "Sync", func() error {
		b.machine.Once(fake.Backing, "WriteAt", func() error { return syscall.EIO })
		b.machine.Advance(time.Minute)
		return syscall.EIO
	})
	_ = b.Sync(b.node("other")) // either answer is true
	require.True(t, b.cache.Status().Failed)
	b.sync("a")
	require.NoError(t, b.Unlink(b.Root(), "a"))
	b.sync("")
	require.Nil(t, b.afterPowerCut().find("a"), "after a power cut")
	require.NoError(t, b.Close(nil))
	require.Nil(t, b.afterPowerCut().find("a"), "after an unmount")
}

func TestAFileIsDurableBeforeItReplacesAnother(t *testing.T) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Flush, blockcache.Through} {
		t.Run(writes.String(), func(t *testing.T) {
			b := newBench(t, writes)
			b.create("f", blocksOf(1, 2))
			b.sync("f")
			b.create("f.new", blocksOf(2, 2))
			b.rename("f.new", "f")
			after := b.machine.PowerCut(0)
			after.DeleteCache()
			mountBench(t, after, b.opts.Cache).requireContent(blocksOf(2, 2), "f")
		})
	}
}

// No note can hold a rename over a symbolic link, so only backing can make it durable.
func TestARenameThatBackingCannotSyncIsLeftToTheNextBarrier(t *testing.T) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Flush, blockcache.Persist} {
		t.Run(writes.String(), func(t *testing.T) {
			b := newBench(t, writes)
			_, _, err := b.Symlink(b.Root(), "old", "elsewhere", Caller{})
			require.NoError(t, err)
			b.create("new", blocksOf(1, 2))
			b.machine.Once(fake.Backing, "Rename", func() error {
				b.machine.SetHook(func(c fake.Call) error {
					if c.Device == fake.Backing && c.Effect == fake.Syncs {
						return syscall.EIO
					}
					return nil
				})
				return nil
			})
			b.rename("new", "old")
			require.ErrorIs(t, b.Sync(b.Root()), syscall.EIO)
			require.ErrorIs(t, b.Sync(b.node("old")), syscall.EIO)
			b.afterPowerCut().requireContent(blocksOf(1, 2), "new")

			b.machine.SetHook(nil)
			b.sync("old")
			b.afterPowerCut().requireContent(blocksOf(1, 2), "old")
		})
	}
}

func TestBarriersMakeNamesDurable(t *testing.T) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Flush, blockcache.Persist, blockcache.Through, blockcache.Around} {
		t.Run(writes.String(), func(t *testing.T) {
			b := newBench(t, writes)
			b.create("f", nil)
			b.sync("f")
			require.NotNil(t, b.afterPowerCut().find("f"), "a new file's own barrier")
			require.NoError(t, b.Unlink(b.Root(), "f"))
			b.create("g", nil)
			b.sync("")
			after := b.afterPowerCut()
			require.NotNil(t, after.find("g"), "the directory's barrier")
			require.Nil(t, after.find("f"), "the directory's barrier")
		})
	}
}

func TestAChmodOutlivesTheOnlyNameThatWeKnew(t *testing.T) {
	b := newBench(t, blockcache.Flush)
	require.NoError(t, b.machine.WriteFile("known", nil))
	root := b.machine.Outsider().Root()
	require.NoError(t, root.Link("known", root, "unknown"))
	b.commitDiskJournal()
	_, err := b.SetAttr(b.node("known"), Change{Mode: new(uint32(0o601))})
	require.NoError(t, err)
	require.NoError(t, b.Unlink(b.Root(), "known"))
	require.NoError(t, b.Close(nil))
	attr, err := b.machine.PowerCut(0).Outsider().Root().StatAt("unknown")
	require.NoError(t, err)
	require.EqualValues(t, 0o601, attr.Mode&0o7777)
}

// The disk may keep the removal and lose the mode, and recovery then has no path to the file.
func TestASyncedChmodIsOnBackingBeforeTheOnlyNameThatWeKnewGoes(t *testing.T) {
	for name, remove := range map[string]func(b *bench) error{
		"removed": func(b *bench) error { return b.Unlink(b.Root(), "known") },
		"replaced": func(b *bench) error {
			b.node("other")
			return b.Rename(b.Root(), "other", b.Root(), "known", 0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, blockcache.Persist)
			require.NoError(t, errors.Join(b.machine.WriteFile("known", nil), b.machine.WriteFile("other", nil)))
			root := b.machine.Outsider().Root()
			require.NoError(t, root.Link("known", root, "unknown"))
			b.commitDiskJournal()
			f := b.node("known")
			_, err := b.SetAttr(f, Change{Mode: new(uint32(0o601))})
			require.NoError(t, err)
			require.NoError(t, b.Sync(f))
			require.NoError(t, remove(b))
			attr, err := b.machine.PowerCut(0).Outsider().Root().StatAt("unknown")
			require.NoError(t, err)
			require.EqualValues(t, 0o601, attr.Mode&0o7777)
		})
	}
}

func TestADataBarrierSparesTheDisksJournalAndLeavesTheTimeOwed(t *testing.T) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Flush, blockcache.Through, blockcache.Around} {
		t.Run(writes.String(), func(t *testing.T) {
			b := newBench(t, writes)
			f := b.create("f", blocksOf(1, 2))
			require.NoError(t, b.SyncData(f))
			b.afterPowerCut().requireContent(blocksOf(1, 2), "f")

			_, err := b.Write(f, blocksOf(2, 3), 0)
			require.NoError(t, err)
			b.machine.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
			require.NoError(t, b.SyncData(f), "it needs no fsync")
			b.machine.SetHook(nil)
			b.afterPowerCut().requireContent(blocksOf(2, 3), "f")
			content, err := b.machine.PowerCut(0).ReadFile("f")
			require.NoError(t, err)
			require.Equal(t, blocksOf(2, 3), content, "on backing alone")

			b.sync("f")
			shown, err := b.GetAttr(f)
			require.NoError(t, err)
			durable, err := b.machine.PowerCut(0).Outsider().Root().StatAt("f")
			require.NoError(t, err)
			require.Equal(t, shown.Mtime, durable.Mtime)
		})
	}
}

// A note that still names both paths must not outlive any checkpoint, or it could undo the next rename's.
func TestNoCheckpointReturnsWhileAnotherSetsNotesStraight(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.mkdir("old")
	var last *Node
	for i := range 600 { // enough for several commits on the way
		last = b.create(fmt.Sprint("old/", i), nil)
		require.NoError(t, b.setMtime(last, hdd.Time{Sec: 1}))
	}
	b.machine.Once(fake.Backing, "Rename", func() error {
		b.machine.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
		return nil
	})
	b.rename("old", "new")
	require.Len(t, last.inode.record.wants, 2)

	paths := make(chan int, 1)
	var second sync.Once
	b.machine.SetHook(func(call fake.Call) error {
		if call.Device == fake.Flash {
			second.Do(func() {
				go func() {
					b.straightenSynced(b.journal.now())
					b.journal.mu.Lock()
					defer b.journal.mu.Unlock()
					paths <- len(last.inode.record.wants)
				}()
			})
			time.Sleep(2 * time.Millisecond) // a mutex is handed over once its waiter has starved
		}
		return nil
	})
	b.straightenSynced(b.journal.now())
	require.Equal(t, 1, <-paths)
}

func TestAFileThatIsInUseStaysWritableAfterAnUnlinkThatMetEROFS(t *testing.T) {
	b := newBench(t, blockcache.Around)
	require.NoError(t, b.machine.WriteFile("f", blocksOf(1, 1)))
	f := b.node("f")
	b.machine.Once(fake.Backing, "Open", func() error { return syscall.EROFS })
	require.ErrorIs(t, b.Unlink(b.Root(), "f"), syscall.EROFS)
	require.NoError(t, b.Unlink(b.Root(), "f"))
	_, err := b.Write(f, blocksOf(2, 1), 0)
	require.NoError(t, err)
}

func TestAnUnmountThatCannotSyncClosesEveryHandle(t *testing.T) {
	b := newBench(t, blockcache.Around)
	f := b.create("f", nil)
	require.NoError(t, b.setOwnership(f.inode, Change{Mode: new(uint32(0o600))}))
	require.NoError(t, b.Unlink(b.Root(), "f"))
	b.Forget(f, 1)
	b.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Backing {
			return syscall.EIO
		}
		return nil
	})
	require.ErrorIs(t, b.Close(nil), syscall.EIO)
	require.Zero(t, b.machine.OpenHandles())
}

func TestATimeThatTheLogCannotHoldIsRefused(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	f := b.create("f", blocksOf(1, 2))
	_, err := b.SetAttr(f, Change{Mtime: &hdd.Time{Nsec: hdd.MaxNsec + 1}})
	require.ErrorIs(t, err, syscall.EINVAL)
	_, err = b.SetAttr(f, Change{Mtime: &hdd.Time{Nsec: hdd.MaxNsec}})
	require.NoError(t, err)
	b.sync("f")
	b.afterPowerCut().requireContent(blocksOf(1, 2), "f")
}
