package volume

import (
	"maps"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

type revokedSet map[string]bool

func (s revokedSet) Revoke(token string) error    { s[token] = true; return nil }
func (s revokedSet) Reinstate(token string) error { delete(s, token); return nil }
func (s revokedSet) Revoked(token string) bool    { return s[token] }

// mountRevocable sets files aside into the directory aside.
func mountRevocable(t *testing.T, m *fake.Machine, revoked revokedSet, aside string) *bench {
	v, err := Open(Options{
		Disk: m.Disk(), BackingPath: "/backing", Store: m.Store(), CacheSize: 4 << 20, Revocations: revoked,
		Cache:    blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Manual: true, Now: m.Now},
		SetAside: asideIn(aside),
	})
	require.NoError(t, err)
	return &bench{v, t, m}
}

func failFlash(c fake.Call) error {
	if c.Device == fake.Flash {
		return syscall.EIO
	}
	return nil
}

type revocableState struct {
	machine *fake.Machine
	revoked revokedSet
}

// cutEachStepOfRecovery mounts m, and returns what a power cut would leave before each change that this makes.
func cutEachStepOfRecovery(t *testing.T, m *fake.Machine, revoked revokedSet, aside string) []revocableState {
	states := []revocableState{{m.PowerCut(0), maps.Clone(revoked)}}
	m.SetHook(func(c fake.Call) error {
		if c.Effect != fake.Reads {
			states = append(states, revocableState{m.PowerCut(0), maps.Clone(revoked)})
		}
		return nil
	})
	mountRevocable(t, m, revoked, aside)
	return states
}

func TestAnSSDThatComesBackWithDirtyDataUndoesNoChangeToNames(t *testing.T) {
	var aside string
	mount := func(m *fake.Machine, revoked revokedSet) *bench { return mountRevocable(t, m, revoked, aside) }
	revoked := revokedSet{}
	b := mount(fake.New(fake.Options{}), revoked)
	b.create("old", blocksOf(1, 2))
	b.create("stays", blocksOf(2, 100)) // so much that not all stays in RAM
	b.sync("old")
	b.sync("stays")
	b.machine.SetHook(failFlash)
	b.rename("old", "new")
	b.sync("")

	aside = t.TempDir()
	states := cutEachStepOfRecovery(t, b.machine.PowerCut(0), revoked, aside)
	content, err := os.ReadFile(filepath.Join(aside, "old"))
	require.NoError(t, err)
	require.Equal(t, blocksOf(1, 2), content)

	for _, s := range states {
		after := mount(s.machine, s.revoked)
		require.ElementsMatch(t, []string{"new", "stays"}, after.names(""))
		after.requireContent(blocksOf(2, 100), "stays")

		after.create("later", blocksOf(3, 1))
		after.sync("later")
		mount(after.machine.PowerCut(0), s.revoked).requireContent(blocksOf(3, 1), "later")
	}
}

func TestAnSSDThatComesBackOverwritesNoFileThatTookAPath(t *testing.T) {
	for name, replace := range map[string]func(*bench){
		"created": func(b *bench) {
			b.machine.Once(fake.Backing, "Unlink", func() error {
				b.machine.SetHook(failFlash)
				return nil
			})
			require.NoError(b.t, b.Unlink(b.Root(), "f"))
			b.create("f", blocksOf(2, 2))
		},
		"renamed": func(b *bench) {
			require.NoError(b.t, b.create("g", blocksOf(2, 2)).inode.flush())
			b.machine.SetHook(failFlash)
			b.create("trigger", blocksOf(3, 1))
			_ = b.cache.Await(blockcache.AllChanges) // fails until the lease is over
			b.machine.Advance(time.Hour)
			require.NoError(b.t, b.Unlink(b.Root(), "f"))
			b.rename("g", "f")
		},
	} {
		t.Run(name, func(t *testing.T) {
			revoked, aside := revokedSet{}, t.TempDir()
			b := mountRevocable(t, fake.New(fake.Options{UnstableInodes: true}), revoked, aside)
			b.create("stays", blocksOf(9, 100))
			b.sync("stays")
			f := b.create("f", blocksOf(1, 2))
			b.sync("f")
			// The log now allows for any time stamp that our own write-back could leave.
			b.machine.Once(fake.Backing, "WriteAt", func() error { return syscall.EIO })
			require.Error(t, f.inode.flush())
			replace(b)
			b.sync("f")
			require.True(t, b.cache.Status().Failed)

			mountRevocable(t, b.machine.PowerCut(0), revoked, aside).requireContent(blocksOf(2, 2), "f")
			content, err := os.ReadFile(filepath.Join(aside, "stays"))
			require.NoError(t, err)
			require.Equal(t, blocksOf(9, 100), content)
		})
	}
}

// The kernel sets a file's mtime itself, so that time cannot tell recovery that a write came after the log's end.
func TestAnSSDThatComesBackUndoesNoLaterWrite(t *testing.T) {
	for name, midWriteBack := range map[string]bool{"time sent before the data": false, "time within the lease": true} {
		t.Run(name, func(t *testing.T) {
			revoked, aside := revokedSet{}, t.TempDir()
			b := mountRevocable(t, fake.New(fake.Options{}), revoked, aside)
			b.create("stays", blocksOf(9, 100)) // unreadable from the failure on, so the log stays valid
			b.sync("stays")
			f := b.create("f", blocksOf(1, 2))
			b.sync("f")
			if midWriteBack {
				b.machine.Once(fake.Backing, "WriteAt", func() error {
					b.machine.SetHook(failFlash)
					return nil
				})
				require.NoError(t, f.inode.flush())
			} else {
				b.machine.SetHook(failFlash)
			}
			b.create("trigger", nil)
			require.NoError(t, b.cache.Await(blockcache.AllChanges))
			require.True(t, b.cache.Status().Failed)
			written := hdd.Time{Sec: b.machine.Now().Unix() + 1}
			b.machine.Advance(time.Minute)

			_, err := b.WriteKeepingTimes(f, blocksOf(2, 2), 0)
			require.NoError(t, err)
			if midWriteBack {
				require.NoError(t, settingAttr(Change{Mtime: &written})(b, f, nil))
			}
			b.sync("f")

			for _, s := range cutEachStepOfRecovery(t, b.machine.PowerCut(0), revoked, aside) {
				after := mountRevocable(t, s.machine, s.revoked, aside)
				after.requireContent(blocksOf(2, 2), "f")
				after.requireContent(blocksOf(9, 100), "stays")

				_, err = after.Write(after.node("f"), blocksOf(3, 2), 0)
				require.NoError(t, err)
				after.sync("f")
				mountRevocable(t, after.machine.PowerCut(0), s.revoked, aside).requireContent(blocksOf(3, 2), "f")
			}
		})
	}
}

func TestAnSSDThatComesBackUndoesNoWriteThatMissedItsLastCommit(t *testing.T) {
	for name, promise := range map[string]func(b *bench, f *Node) error{
		"fsync": func(b *bench, f *Node) error { return b.Sync(f) },
		"flush": func(b *bench, f *Node) error { return b.Flush(t.Context(), f, nil) },
	} {
		t.Run(name, func(t *testing.T) {
			revoked, aside := revokedSet{}, t.TempDir()
			b := mountRevocable(t, fake.New(fake.Options{}), revoked, aside)
			b.create("stays", blocksOf(9, 100))
			busy, f := b.create("busy", nil), b.create("f", blocksOf(1, 2))
			b.sync("f")
			_, err := b.WriteKeepingTimes(f, blocksOf(2, 2), 0)
			require.NoError(t, err)
			b.machine.SetHook(failFlash)
			for i := 0; !b.cache.Status().Failed; i++ {
				require.Less(t, i, 2000)
				_, _ = b.Write(busy, blocksOf(8, 4), 0) // the SSD fails outside a commit
			}
			b.machine.Advance(time.Minute)
			require.NoError(t, promise(b, f))
			mountRevocable(t, b.machine.PowerCut(0), revoked, aside).requireContent(blocksOf(2, 2), "f")
		})
	}
}

func TestAFailedSSDMovesNoMtime(t *testing.T) {
	revoked, aside := revokedSet{}, t.TempDir()
	b := mountRevocable(t, fake.New(fake.Options{}), revoked, aside)
	b.create("stays", blocksOf(9, 100))
	f := b.create("f", blocksOf(1, 2))
	b.sync("f")
	require.NoError(t, settingAttr(Change{Mtime: &hdd.Time{Sec: 5}})(b, f, nil))
	shown := b.describeFile(f)
	b.machine.Advance(time.Minute)
	b.machine.Once(fake.Flash, "Sync", func() error {
		b.machine.SetHook(failFlash)
		return syscall.EIO
	})
	b.sync("f")
	require.Equal(t, shown, b.describeFile(f))
	after := mountRevocable(t, b.machine.PowerCut(0), revoked, aside)
	require.Equal(t, shown, after.describeFile(after.node("f")))
}

// SMB and exFAT keep no ctime, and a program may keep the mtime.
func TestAnSSDThatComesBackServesNoBlockThatWasOverwrittenMeanwhile(t *testing.T) {
	revoked := revokedSet{}
	b := mountRevocable(t, fake.New(fake.Options{Personality: fake.SMB, FreshStats: true}), revoked, t.TempDir())
	f := b.create("f", blocksOf(1, 2))
	require.NoError(t, b.Flush(t.Context(), f, nil))
	b.requireContent(blocksOf(1, 2), "f")
	require.NoError(t, b.cache.Await(blockcache.AllChanges))
	_, err := f.inode.file.Write(blocksOf(2, 2), 0, blockcache.KeepMtime)
	require.NoError(t, err)

	var crashed *revocableState
	written := false
	b.machine.SetHook(func(c fake.Call) error {
		if written && crashed == nil && c.Device == fake.Backing && c.Op == "Sync" {
			crashed = &revocableState{b.machine.Kill(), maps.Clone(revoked)}
		}
		written = written || c.Device == fake.Backing && c.Op == "WriteAt"
		return failFlash(c)
	})
	b.sync("f")
	require.NotNil(t, crashed)
	for _, state := range cutEachStepOfRecovery(t, crashed.machine, crashed.revoked, t.TempDir()) {
		mountRevocable(t, state.machine, state.revoked, t.TempDir()).requireContent(blocksOf(2, 2), "f")
	}
}
