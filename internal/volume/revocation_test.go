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
	"github.com/hybridfs/hybridfs/internal/crashtest/fake"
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
		SetAside: func(path string) (AsideFile, error) { return os.Create(filepath.Join(aside, path)) },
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

	// The power is cut again at each step of recovery.
	type state struct {
		machine *fake.Machine
		revoked revokedSet
	}
	first := b.machine.PowerCut(0)
	states := []state{{first.PowerCut(0), maps.Clone(revoked)}}
	first.SetHook(func(c fake.Call) error {
		if c.Effect != fake.Reads {
			states = append(states, state{first.PowerCut(0), maps.Clone(revoked)})
		}
		return nil
	})
	aside = t.TempDir()
	mount(first, revoked)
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
			require.NoError(b.t, b.create("g", blocksOf(2, 2)).inode.file.Flush())
			b.machine.SetHook(failFlash)
			b.create("trigger", blocksOf(3, 1))
			_ = b.cache.Commit() // fails until the lease is over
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
			require.Error(t, f.inode.file.Flush())
			replace(b)
			b.sync("f")
			require.True(t, b.cache.Failed())

			mountRevocable(t, b.machine.PowerCut(0), revoked, aside).requireContent(blocksOf(2, 2), "f")
			content, err := os.ReadFile(filepath.Join(aside, "stays"))
			require.NoError(t, err)
			require.Equal(t, blocksOf(9, 100), content)
		})
	}
}
