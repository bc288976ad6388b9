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

func TestAnSSDThatComesBackWithDirtyDataUndoesNoChangeToNames(t *testing.T) {
	var aside string
	mount := func(m *fake.Machine, revoked revokedSet) *bench {
		v, err := Open(Options{
			Disk: m.Disk(), BackingPath: "/backing", Store: m.Store(), CacheSize: 4 << 20, Revocations: revoked,
			Cache:    blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Manual: true, Now: m.Now},
			SetAside: func(path string) (AsideFile, error) { return os.Create(filepath.Join(aside, path)) },
		})
		require.NoError(t, err)
		return &bench{v, t, m}
	}
	revoked := revokedSet{}
	b := mount(fake.New(fake.Options{}), revoked)
	b.create("old", blocksOf(1, 2))
	b.create("stays", blocksOf(2, 100)) // so much that not all stays in RAM
	b.sync("old")
	b.sync("stays")
	b.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Flash {
			return syscall.EIO
		}
		return nil
	})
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
