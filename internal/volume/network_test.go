package volume

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// onShares runs a test on NFS and on SMB, as the mount drives a volume there.
func onShares(t *testing.T, run func(t *testing.T, b *bench)) {
	for _, p := range []fake.Personality{fake.NFS, fake.SMB} {
		t.Run(p.String(), func(t *testing.T) {
			underWriteBack(t, func(t *testing.T, writes blockcache.WritePolicy) {
				m := fake.New(fake.Options{Personality: p, FreshStats: true})
				b := mountBench(t, m, blockcache.Config{WritePolicy: writes, WritebackDelay: time.Hour, Manual: true})
				b.Serve(Kernel{KeepsCopies: true, ReportsOpens: true})
				run(t, b)
			})
		})
	}
}

func (b *bench) requireBacking(path string, want []byte) {
	b.t.Helper()
	got, err := b.machine.ReadFile(path)
	require.NoError(b.t, err)
	require.Equal(b.t, want, got)
}

func TestNoDescriptorOfOursStandsInTheWayOfAChange(t *testing.T) {
	onShares(t, func(t *testing.T, b *bench) {
		b.mkdir("t")
		b.mkdir("t/d")
		for _, name := range []string{"t/d/doc", "t/d/doc.tmp", "t/other"} {
			b.create(name, []byte(name))
		}
		b.sync("t/d/doc")
		b.rename("t/d/doc.tmp", "t/d/doc")
		b.requireContent([]byte("t/d/doc.tmp"), "t/d/doc")
		b.rename("t", "u")
		require.NoError(t, b.Unlink(b.node("u/d"), "doc"))
		require.NoError(t, b.Rmdir(b.node("u"), "d"))
		require.NoError(t, b.Close(nil))
		b.requireBacking("u/other", []byte("t/other"))
	})
}

func TestAFileThatIsRemovedWhileOpenLivesUntilItIsClosed(t *testing.T) {
	onShares(t, func(t *testing.T, b *bench) {
		b.mkdir("d")
		require.NoError(t, b.machine.WriteFile("d/f", blocksOf(1, 2)))
		f := b.node("d/f")
		require.NoError(t, b.Opened(f))
		require.NoError(t, b.Unlink(b.node("d"), "f"))
		require.Nil(t, b.find("d/f"))
		requireReads(t, b, f, blocksOf(1, 2))
		b.Closed(f)
		require.ErrorIs(t, b.Opened(f), syscall.ESTALE)
		require.NoError(t, b.Rmdir(b.Root(), "d"))
	})
}

func TestAFileThatIsReplacedWhileOpenCanBeReadOn(t *testing.T) {
	onShares(t, func(t *testing.T, b *bench) {
		require.NoError(t, b.machine.WriteFile("doc", blocksOf(1, 2)))
		old := b.node("doc")
		require.NoError(t, b.Opened(old))
		b.create("doc.tmp", blocksOf(2, 1))
		b.rename("doc.tmp", "doc")
		requireReads(t, b, old, blocksOf(1, 2))
		b.requireContent(blocksOf(2, 1), "doc")
	})
}

func requireReads(t *testing.T, b *bench, n *Node, want []byte) {
	t.Helper()
	attr, err := b.GetAttr(n)
	require.NoError(t, err)
	require.Zero(t, attr.Nlink)
	got := make([]byte, attr.Size)
	_, err = b.Read(n, got, 0)
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func TestIdleDescriptorsAreClosedUnlessAProgramOrDirtyDataNeedsThem(t *testing.T) {
	onShares(t, func(t *testing.T, b *bench) {
		idle := func() int {
			for range 3 {
				require.NoError(t, b.Step())
			}
			return b.machine.OpenHandles()
		}
		b.mkdir("d")
		f := b.create("d/f", blocksOf(1, 1))
		require.Equal(t, 1, idle())
		require.NoError(t, b.Opened(f))
		require.NoError(t, b.Flush(t.Context(), f, nil))
		require.Equal(t, 1, idle())
		b.Closed(f)
		require.Zero(t, idle())
	})
}

func TestADirectoryThatAnotherClientRemovedBlocksNoBarrier(t *testing.T) {
	onShares(t, func(t *testing.T, b *bench) {
		b.mkdir("d")
		b.mkdir("d/e")
		outside := b.machine.Outsider().Root()
		d, err := outside.Open("d", hdd.ForPath)
		require.NoError(t, err)
		require.NoError(t, d.Rmdir("e"))
		require.NoError(t, d.Close())
		require.NoError(t, outside.Rmdir("d"))
		require.NoError(t, b.Sync(b.create("unrelated", []byte("x"))))
		require.NoError(t, b.Close(nil))
	})
}

func TestADirtyFileThatAnotherClientRemovedIsSetAside(t *testing.T) {
	for _, opts := range []fake.Options{
		{Personality: fake.NFS}, {Personality: fake.NFS, QuietRemovals: true, FreshStats: true}, {Personality: fake.SMB, FreshStats: true}, {},
	} {
		t.Run(opts.Personality.String(), func(t *testing.T) {
			m, aside := fake.New(opts), newShelf()
			b := mountShelved(t, m, aside, false)
			b.create("f", []byte("ours"))
			require.NoError(t, m.Outsider().Root().Unlink("f"))
			require.NoError(t, b.Close(nil))
			aside.require(t, "f", ReasonGone, []byte("ours"))
		})
	}
}

func TestAWriteThatBackingWouldNeverTakeIsRefusedAtOnce(t *testing.T) {
	for _, errno := range []syscall.Errno{syscall.EROFS, syscall.EACCES} {
		onShares(t, func(t *testing.T, b *bench) {
			require.NoError(t, b.machine.WriteFile("f", []byte("old")))
			b.machine.Refuse(errno)
			_, err := b.Write(b.node("f"), []byte("new"), 0)
			require.ErrorIs(t, err, errno)
			_, err = b.SetAttr(b.node("f"), Change{Size: new(int64(0))})
			require.ErrorIs(t, err, errno)
			b.requireContent([]byte("old"), "f")
			require.NoError(t, b.Close(nil))
		})
	}
}

func TestClosingIdleDescriptorsRacesWithForgetting(t *testing.T) {
	b := newBench(t, blockcache.Flush)
	require.NoError(t, b.machine.WriteFile("f", blocksOf(1, 1)))
	var workers sync.WaitGroup
	var done atomic.Bool
	workers.Go(func() {
		for !done.Load() {
			b.closeUnused()
		}
	})
	for range 20_000 {
		n := b.node("f")
		require.NoError(t, n.inode.use(hdd.ForRead, func(hdd.Handle) error { return nil }))
		b.Forget(n, 1)
	}
	done.Store(true)
	workers.Wait()
	require.Zero(t, b.machine.OpenHandles())
}

func TestADirectoryOnSMBIsRenamedWhileSlowReadsKeepComing(t *testing.T) {
	m := fake.New(fake.Options{Personality: fake.SMB, FreshStats: true})
	b := mountBench(t, m, blockcache.Config{WritePolicy: blockcache.Around})
	b.mkdir("d")
	f := b.create("d/f", blocksOf(1, 1))
	var link sync.Mutex
	m.SetHook(func(c fake.Call) error {
		if c.Op == "ReadAt" && c.Device == fake.Backing {
			link.Lock()
			defer link.Unlock()
			time.Sleep(20 * time.Millisecond)
		}
		return nil
	})
	var readers sync.WaitGroup
	var done atomic.Bool
	for range 4 {
		readers.Go(func() {
			for !done.Load() {
				assert.NoError(t, f.inode.use(hdd.ForRead, func(h hdd.Handle) error {
					_, err := h.ReadAt(make([]byte, 1), 0)
					return err
				}))
			}
		})
	}
	time.Sleep(50 * time.Millisecond)
	b.rename("d", "e")
	done.Store(true)
	readers.Wait()
	require.NoError(t, b.Close(nil))
}

func TestAFileOnALocalDiskCanBeOpenedAfterItWasReplaced(t *testing.T) {
	b := newBench(t, blockcache.Flush)
	b.Serve(Kernel{ReportsOpens: true})
	old := b.create("f", []byte("old"))
	b.create("g", nil)
	b.rename("g", "f")
	for range 2 {
		require.NoError(t, b.Opened(old))
		requireReads(t, b, old, []byte("old"))
		b.Closed(old)
	}
}

func TestAFileThatIsOpenedDuringItsReplacementIsKept(t *testing.T) {
	onShares(t, func(t *testing.T, b *bench) {
		require.NoError(t, b.machine.WriteFile("doc", blocksOf(1, 2)))
		old := b.node("doc")
		b.create("doc.tmp", blocksOf(2, 1))
		opened := make(chan error)
		b.machine.Once(fake.Flash, "Sync", func() error {
			go func() { opened <- b.Opened(old) }()
			for counted := false; !counted; runtime.Gosched() {
				b.mu.Lock()
				counted = old.inode.opens > 0
				b.mu.Unlock()
			}
			return nil
		})
		b.rename("doc.tmp", "doc")
		require.NoError(t, <-opened)
		requireReads(t, b, old, blocksOf(1, 2))
	})
}

// Samba syncs no directory, and a flush needs a handle that can write.
func TestOnSMBABarrierSyncsAFileForTheSakeOfItsName(t *testing.T) {
	underWriteBack(t, func(t *testing.T, writes blockcache.WritePolicy) {
		m := fake.New(fake.Options{Personality: fake.SMB, FreshStats: true})
		b := mountBench(t, m, blockcache.Config{WritePolicy: writes, WritebackDelay: time.Hour, Manual: true})
		synced := false
		m.SetHook(func(c fake.Call) error {
			synced = synced || c.Device == fake.Backing && c.Effect == fake.Syncs && !c.Directory
			return nil
		})
		f := b.create("tmp", []byte("data"))
		require.False(t, synced, "a write alone costs the server no sync")

		lost := m.Kill()
		require.NoError(t, errors.Join(b.cache.Await(blockcache.AllChanges), lost.Outsider().Root().Unlink("tmp")))
		require.Nil(t, mountBench(t, withCache(t, lost, m), b.opts.Cache).find("tmp"), "nothing was promised, so nothing is set aside")

		require.NoError(t, b.Sync(f))
		require.True(t, synced)
		require.NoError(t, b.Flush(t.Context(), f, nil))
		synced = false
		b.rename("tmp", "moved")
		require.NoError(t, b.Sync(f))
		require.True(t, synced)
	})
}

func TestAFileThatLosesItsOnlyKnownNameIsWrittenBackFirst(t *testing.T) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Through, blockcache.Around, blockcache.Unsafe, blockcache.Persist} {
		t.Run(writes.String(), func(t *testing.T) {
			m := fake.New(fake.Options{Personality: fake.NFS})
			outside := m.Outsider().Root()
			require.NoError(t, errors.Join(m.WriteFile("known", nil), outside.Link("known", outside, "unmet")))
			b := mountBench(t, m, blockcache.Config{WritePolicy: writes, WritebackDelay: time.Hour, Manual: true})
			b.Serve(Kernel{ReportsOpens: true})
			_, err := b.Write(b.node("known"), []byte("data"), 0)
			require.NoError(t, errors.Join(err, b.Unlink(b.Root(), "known"), b.Close(nil)))
			b.afterPowerCut().requireContent([]byte("data"), "unmet")
		})
	}
}

// Where the path is the identity and times are coarse, nothing else tells the two files apart.
func TestAFileThatTakesAPathInheritsNoBlocksAfterACrash(t *testing.T) {
	takeovers := map[string]func(b *bench){
		"rename over":  func(b *bench) { b.rename("new/f", "old/f") },
		"rename after": func(b *bench) { b.rename("old/f", "old/g"); b.rename("new/f", "old/f") },
		"directory":    func(b *bench) { b.rename("old", "older"); b.rename("new", "old") },
		"create": func(b *bench) {
			require.NoError(b.t, b.Unlink(b.node("old"), "f"))
			b.create("old/f", blocksOf(2, 2))
		},
	}
	for name, takeOver := range takeovers {
		t.Run(name, func(t *testing.T) {
			m := fake.New(fake.Options{Personality: fake.SMB, FreshStats: true})
			cfg := blockcache.Config{WritePolicy: blockcache.Around, Manual: true}
			b := mountBench(t, m, cfg)
			b.Serve(Kernel{ReportsOpens: true})
			for i, dir := range []string{"old", "new"} {
				b.mkdir(dir)
				require.NoError(t, b.Sync(b.create(dir+"/f", blocksOf(byte(i+1), 2))))
			}
			require.NoError(t, b.node("old/f").inode.file.Warm(t.Context(), func(int64) {}))
			require.NoError(t, b.cache.Await(blockcache.AllChanges))
			takeOver(b)
			mountBench(t, m.Kill(), cfg).requireContent(blocksOf(2, 2), "old/f")
		})
	}
}
