package volume

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// afterUnsyncedRemoval has removed the dirty file "f" where paths are identities, and could not sync that.
func afterUnsyncedRemoval(t *testing.T) *bench {
	b := mountBench(t, fake.New(fake.Options{UnstableInodes: true}),
		blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Manual: true})
	b.create("empty", nil)
	b.create("f", blocksOf(1, 2))
	b.sync("f")
	b.machine.Once(fake.Backing, "Unlink", func() error {
		b.machine.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
		return nil
	})
	require.NoError(t, b.Unlink(b.Root(), "f"))
	require.Len(t, b.journal.widened, 1)
	return b
}

func TestAFileAtThePathOfARemovedOneGetsNoneOfItsData(t *testing.T) {
	for name, take := range map[string]func(*bench){
		"created": func(b *bench) {
			_, _, err := b.Create(b.Root(), "f", 0o644, Caller{})
			require.NoError(b.t, err)
		},
		"linked": func(b *bench) {
			_, _, err := b.Link(b.node("empty"), b.Root(), "f")
			require.NoError(b.t, err)
		},
		"renamed": func(b *bench) { b.rename("empty", "f") },
	} {
		t.Run(name, func(t *testing.T) {
			b := afterUnsyncedRemoval(t)
			take(b)
			b.commitDiskJournal()
			b.afterPowerCut().requireContent(nil, "f")
			b.requireContent(nil, "f")
		})
	}
}

func TestAnOutsidersFileAtThePathOfARemovedOneGetsNoneOfItsData(t *testing.T) {
	b := afterUnsyncedRemoval(t)
	h, err := b.machine.Outsider().Root().Create("f", 0o644)
	require.NoError(t, err)
	require.NoError(t, h.Close())
	b.requireContent(nil, "f")
}

func TestNoFileTakesAPathThatTheLogStillClaims(t *testing.T) {
	b := afterUnsyncedRemoval(t)
	b.machine.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
	_, _, err := b.Create(b.Root(), "f", 0o644, Caller{})
	require.ErrorIs(t, err, syscall.EIO)
	require.Nil(t, b.find("f"))
	b.create("f", blocksOf(2, 1))
	b.requireContent(blocksOf(2, 1), "f")
}

// withoutANote returns a file whose only name, "unmet", the mount does not know.
func withoutANote(t *testing.T) (*bench, *Node) {
	b := newBench(t, blockcache.Persist)
	require.NoError(t, b.machine.WriteFile("met", blocksOf(1, 2)))
	root := b.machine.Outsider().Root()
	require.NoError(t, root.Link("met", root, "unmet"))
	f := b.node("met")
	_, err := b.Write(f, blocksOf(1, 1), 0)
	require.NoError(t, err)
	require.NoError(t, b.Unlink(b.Root(), "met"))
	require.NoError(t, b.checkpoint())
	return b, f
}

func TestACrashInATruncationThatNoNoteCoversSetsNothingAside(t *testing.T) {
	b, f := withoutANote(t)
	var crashed *fake.Machine
	b.machine.Once(fake.Backing, "Truncate", func() error {
		crashed = b.machine.PowerCut(0)
		return nil
	})
	require.NoError(t, settingAttr(Change{Size: new(int64(0))})(b, f, nil))
	mountBench(t, crashed, b.opts.Cache).requireContent(blocksOf(1, 2), "unmet")
}

func TestABarrierCoversEveryChangeThatNoNoteCovers(t *testing.T) {
	for _, name := range []string{"chmod", "shrink", "grow", "set mtime", "touch", "set xattr", "punch", "allocate", "write"} {
		t.Run(name, func(t *testing.T) {
			b, f := withoutANote(t)
			b.machine.Advance(time.Minute)
			require.NoError(t, benchChanges[name](b, f, nil))
			shown := b.describeFile(f)
			require.NoError(t, b.Sync(f))
			after := b.afterPowerCut()
			require.Equal(t, shown, after.describeFile(after.node("unmet")))
		})
	}
}

func TestNoNoteBuildsOnARenameThatCouldNotBeSynced(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.mkdir("old")
	f := b.create("old/f", blocksOf(1, 1))
	require.NoError(t, b.Flush(t.Context(), f, nil))
	b.prune()
	b.machine.Once(fake.Backing, "Rename", func() error {
		b.machine.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
		return nil
	})
	b.rename("old", "new")
	_, err := b.Write(f, blocksOf(2, 1), blockBytes)
	require.NoError(t, err)
	require.NoError(t, b.cache.Await(blockcache.AllChanges))
	b.afterPowerCut().requireContent(blocksOf(1, 1), "old/f")
}
