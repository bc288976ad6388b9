package volume

import (
	"errors"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// shelf keeps what is set aside in memory.
type shelf struct {
	full bool
	kept map[string]*shelved
}

type shelved struct {
	shelf *shelf
	data  []byte
	Version
}

func newShelf() *shelf { return &shelf{kept: map[string]*shelved{}} }

func (s *shelved) WriteAt(p []byte, off int64) (int, error) {
	if s.shelf.full {
		return 0, syscall.ENOSPC
	}
	s.data = append(s.data, make([]byte, max(int(off)+len(p)-len(s.data), 0))...)
	return copy(s.data[off:], p), nil
}

func (s *shelved) Keep(v Version) (string, error) {
	s.Version, s.shelf.kept[v.Path] = v, s
	return v.Path, nil
}

func (s *shelved) Close() error { return nil }

func (s *shelf) require(t *testing.T, path string, why Reason, data []byte) {
	t.Helper()
	require.Contains(t, s.kept, path)
	require.Equal(t, why, s.kept[path].Reason)
	require.Equal(t, data, s.kept[path].data)
}

func shelvedOptions(m *fake.Machine, s *shelf, adopt bool) Options {
	return Options{
		Disk: m.Disk(), BackingPath: "/backing", Store: m.Store(), CacheSize: 4 << 20, Adopt: adopt,
		Cache:    blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Manual: true, Now: m.Now},
		SetAside: func(string) (AsideFile, error) { return &shelved{shelf: s}, nil },
	}
}

func mountShelved(t *testing.T, m *fake.Machine, s *shelf, adopt bool) *bench {
	v, err := Open(shelvedOptions(m, s, adopt))
	require.NoError(t, err)
	return &bench{v, t, m}
}

func (b *bench) writeAt(path string, p []byte, off int64) {
	_, err := b.Write(b.node(path), p, off)
	require.NoError(b.t, err)
}

func TestACopySaysWhichOfItsRangesAreReal(t *testing.T) {
	m, aside := fake.New(fake.Options{}), newShelf()
	require.NoError(t, m.WriteFile("f", blocksOf(1, 8)))
	b := mountShelved(t, m, aside, false)
	b.writeAt("f", blocksOf(2, 1), 2*blockBytes)
	b.writeAt("f", []byte("end"), 10*blockBytes)
	require.NoError(t, m.WriteFile("f", blocksOf(3, 8)))
	require.NoError(t, b.Close(nil))
	require.Equal(t, span.Set{{From: 2 * blockBytes, To: 3 * blockBytes}, {From: 8 * blockBytes, To: 10*blockBytes + 3}}, aside.kept["f"].Real)
}

func TestAVersionWithoutRoomStaysInTheCacheAndBlocksNothing(t *testing.T) {
	for _, ending := range []string{"room is made", "the user gives it up"} {
		t.Run(ending, func(t *testing.T) {
			m, aside := fake.New(fake.Options{}), newShelf()
			aside.full = true
			b := mountShelved(t, m, aside, false)
			require.NoError(t, b.Sync(b.create("f", []byte("ours"))))
			require.NoError(t, m.WriteFile("f", []byte("theirs")))
			b.requireContent([]byte("theirs"), "f")
			b.writeAt("f", []byte("T"), 0)
			require.NoError(t, b.Sync(b.node("f")))
			for range 3 {
				require.Len(t, b.Held(), 1)
				require.Equal(t, "f", b.Held()[0].Path)
				require.False(t, b.Stats().SafeToRemove)
				m = m.PowerCut(0)
				b = mountShelved(t, m, aside, false)
				b.requireContent([]byte("Theirs"), "f")
			}
			require.ErrorIs(t, b.Flush(t.Context(), b.Root(), nil), syscall.ENOSPC)
			if aside.full = ending != "room is made"; aside.full {
				found, err := b.AcceptBacking("f")
				require.True(t, found && err == nil)
			}
			require.NoError(t, b.Close(nil))
			if b.requireBacking("f", []byte("Theirs")); !aside.full {
				require.Equal(t, []byte("ours"), aside.kept["f"].data)
			}
			require.Empty(t, mountShelved(t, m, aside, false).Held())
		})
	}
}

func TestAWriteToAnOutdatedCopyIsSetAside(t *testing.T) {
	for name, meddle := range map[string]func(m *fake.Machine) error{
		"appended to": func(m *fake.Machine) error { return m.WriteFile("f", []byte("one theirs")) },
		"removed":     func(m *fake.Machine) error { return m.Outsider().Root().Unlink("f") },
	} {
		t.Run(name, func(t *testing.T) {
			m, aside := fake.New(fake.Options{}), newShelf()
			require.NoError(t, m.WriteFile("f", []byte("one ")))
			b := mountShelved(t, m, aside, false)
			b.Serve(Kernel{KeepsCopies: true})
			f := b.node("f")
			b.requireContent([]byte("one "), "f")
			require.NoError(t, meddle(m))
			before, _ := m.ReadFile("f")
			_, err := b.WriteKeepingTimes(f, []byte("one ours"), 0)
			require.ErrorIs(t, err, syscall.ESTALE)
			require.NotEqual(t, f, b.find("f"))
			require.NoError(t, b.Close(nil))
			after, _ := m.ReadFile("f")
			require.Equal(t, before, after)
			require.Equal(t, []byte("one ours"), aside.kept["f"].data)
		})
	}
}

func TestRecoveryKeepsADeletedFileThatCameBackAndWasEdited(t *testing.T) {
	for _, edited := range []bool{false, true} {
		m := fake.New(fake.Options{})
		require.NoError(t, m.WriteFile("f", []byte("old")))
		m.Advance(time.Hour)
		b := mountShelved(t, m, newShelf(), false)
		require.NoError(t, b.Unlink(b.Root(), "f"))
		b.sync("")
		after := m.PowerCut(0)
		if edited {
			require.NoError(t, after.WriteFile("f", []byte("new")))
		}
		require.Equal(t, edited, mountShelved(t, after, newShelf(), false).find("f") != nil)
	}
}

// withCache returns a machine that has the cache of one and the backing of another.
func withCache(t *testing.T, backing, of *fake.Machine) *fake.Machine {
	size, err := of.Store().Size()
	image := make([]byte, size)
	require.NoError(t, errors.Join(err, of.Store().ReadAt(image, 0), backing.Store().Resize(size), backing.Store().WriteAt(image, 0), backing.Store().Sync()))
	return backing
}

// copyOf is cp -a of the root's files to a new disk.
func copyOf(t *testing.T, m *fake.Machine, opts fake.Options) *fake.Machine {
	fresh := fake.New(opts)
	// Two fakes hand out the same identities in the same order.
	for range 10 {
		require.NoError(t, errors.Join(fresh.WriteFile("spacer", nil), fresh.Outsider().Root().Unlink("spacer")))
	}
	entries, err := m.Outsider().Root().List()
	require.NoError(t, err)
	for _, e := range slices.Backward(entries) {
		data, readErr := m.ReadFile(e.Name)
		attr, statErr := m.Outsider().Root().StatAt(e.Name)
		require.NoError(t, errors.Join(readErr, statErr, fresh.WriteFile(e.Name, data)))
		h, err := fresh.OpenPath(e.Name, hdd.ForRead)
		require.NoError(t, err)
		require.NoError(t, errors.Join(h.SetTimes(nil, &attr.Mtime), h.Sync(), h.Close()))
	}
	return fresh
}

func TestACopyOfBackingTakesTheDirtyDataAtTheUsersWord(t *testing.T) {
	for name, opts := range map[string]fake.Options{"a disk": {}, "a share": {UnstableInodes: true}} {
		t.Run(name, func(t *testing.T) {
			m, aside := fake.New(fake.Options{}), newShelf()
			for _, name := range []string{"edited", "differs", "old-name"} {
				require.NoError(t, m.WriteFile(name, []byte("0123")))
			}
			m.Advance(time.Hour)
			other := copyOf(t, m, opts)
			require.NoError(t, other.WriteFile("differs", []byte("older")))
			b := mountShelved(t, m, aside, false)
			b.create("new", []byte("fresh"))
			require.NoError(t, b.Step())
			for _, name := range []string{"edited", "differs", "old-name"} {
				b.writeAt(name, []byte("x"), 1)
			}
			b.rename("old-name", "new-name")
			b.sync("edited")

			other = withCache(t, other, m.PowerCut(0))
			b = mountShelved(t, other, aside, true)
			b.requireContent([]byte("0x23"), "new-name", "old-name")
			require.NoError(t, b.Close(nil))
			b.requireBacking("edited", []byte("0x23"))
			b.requireBacking("new", []byte("fresh"))
			b.requireBacking("differs", []byte("older"))
			aside.require(t, "differs", ReasonChanged, []byte("0x23"))
			require.Len(t, aside.kept, 1)
			mountShelved(t, other, aside, false).requireContent([]byte("0x23"), "edited")
		})
	}
}

func TestAnotherDiskAtTheSamePathIsRefused(t *testing.T) {
	exFAT := fake.Options{Personality: fake.ExFAT}
	for name, fill := range map[string]func(other *fake.Machine) error{
		"empty": func(*fake.Machine) error { return nil },
		"with a file of that name": func(other *fake.Machine) error {
			other.Advance(time.Hour)
			return errors.Join(other.WriteFile("first", nil), other.WriteFile("db", blocksOf(9, 2)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, aside := fake.New(exFAT), newShelf()
			require.NoError(t, m.WriteFile("db", blocksOf(1, 2)))
			b := mountShelved(t, m, aside, false)
			b.writeAt("db", blocksOf(2, 1), 0)
			b.sync("db")
			other := fake.New(exFAT)
			require.NoError(t, fill(other))
			before, _ := other.ReadFile("db")
			_, err := Open(shelvedOptions(withCache(t, other, m.PowerCut(0)), aside, false))
			require.ErrorIs(t, err, ErrUnrecognised)
			after, _ := other.ReadFile("db")
			require.Equal(t, before, after)
			mountShelved(t, withCache(t, m.PowerCut(0), other), aside, false).requireContent(slices.Concat(blocksOf(2, 1), blocksOf(1, 1)), "db")
		})
	}
}

func TestAdoptionDeletesNothingThatOnlyLooksLikeADeletedFile(t *testing.T) {
	m := fake.New(fake.Options{})
	for _, name := range []string{"a", "b"} {
		require.NoError(t, m.WriteFile(name, []byte(name)))
		h, err := m.OpenPath(name, hdd.ForRead)
		require.NoError(t, err)
		require.NoError(t, errors.Join(h.SetTimes(nil, &hdd.Time{Sec: 1}), h.Sync(), h.Close()))
	}
	m.Advance(time.Hour)
	mountShelved(t, m, newShelf(), false).rename("a", "b")
	other := withCache(t, copyOf(t, m, fake.Options{}), m.Kill())
	mountShelved(t, other, newShelf(), true).requireContent([]byte("a"), "b")
}

func TestATouchInBackingStopsNoAppendAndNoTouch(t *testing.T) {
	m := fake.New(fake.Options{})
	require.NoError(t, m.WriteFile("f", []byte("one ")))
	b := mountShelved(t, m, newShelf(), false)
	b.Serve(Kernel{KeepsCopies: true})
	f := b.node("f")
	require.NoError(t, m.WriteFile("f", []byte("one ")))
	_, err := b.WriteKeepingTimes(f, []byte("one two"), 0)
	require.NoError(t, err)
	_, err = b.SetAttr(f, Change{Mtime: &hdd.Time{Sec: 1}})
	require.NoError(t, errors.Join(err, b.Close(nil)))
	b.requireBacking("f", []byte("one two"))
}

func TestAShareIsKnownByItsOtherFilesWhenTheDirtyOneIsGone(t *testing.T) {
	m, aside := fake.New(fake.Options{Personality: fake.SMB, FreshStats: true}), newShelf()
	require.NoError(t, m.WriteFile("landmark", nil))
	b := mountShelved(t, m, aside, false)
	require.NoError(t, b.Sync(b.create("f", []byte("ours"))))
	m = m.PowerCut(0)
	require.NoError(t, m.Outsider().Root().Unlink("f"))
	mountShelved(t, m, aside, false)
	aside.require(t, "f", ReasonGone, []byte("ours"))
}

func TestANestedFileSystemKeepsItsDirtyDataUnderANewNumber(t *testing.T) {
	m := fake.New(fake.Options{DriftingVolumes: true})
	require.NoError(t, errors.Join(m.Outsider().Root().Mkdir("sub", 0o755), m.Nest("sub"), m.WriteFile("sub/old", []byte("old")), m.Outsider().SyncAll()))
	b := mountBench(t, m, blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Manual: true})
	b.writeAt("sub/old", []byte("O"), 0)
	require.NoError(t, b.Sync(b.create("sub/new", []byte("new"))))
	b.sync("sub/old")
	after := b.afterPowerCut()
	after.requireContent([]byte("Old"), "sub/old")
	after.requireContent([]byte("new"), "sub/new")
}
