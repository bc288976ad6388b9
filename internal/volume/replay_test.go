package volume

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func (b *bench) names(path string) []string {
	entries, err := b.List(b.node(path))
	require.NoError(b.t, err)
	names := []string{}
	for _, e := range entries {
		names = append(names, e.Name)
	}
	return names
}

// syncTop makes the root's entries durable behind the volume's back.
func (b *bench) syncTop() { require.NoError(b.t, b.machine.Outsider().Root().Sync()) }

// The earlier directory may have been open to people whom the later one shuts out.
func TestReplayPutsNoFileIntoAnEarlierDirectoryOfTheSameName(t *testing.T) {
	for name, fill := range map[string]func(*bench){
		"created there": func(b *bench) { b.create("top/d/f", blocksOf(1, 1)) },
		"renamed there": func(b *bench) {
			b.create("f", blocksOf(1, 1))
			b.syncTop()
			b.rename("f", "top/d/f")
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, blockcache.Persist)
			b.mkdir("top")
			b.mkdir("top/d")
			b.sync("top/d")
			require.NoError(t, b.Rmdir(b.node("top"), "d"))
			b.mkdir("top/d")
			fill(b)
			require.NoError(t, b.cache.Await(blockcache.AllChanges))
			require.Empty(t, b.afterPowerCut().names("top/d"))
		})
	}
}

// duringSyncOf runs do, as another thread would, inside the next sync of a backing directory.
func (b *bench) duringSyncOf(dir string, do func()) {
	b.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Backing && c.Op == "Sync" && c.Name == dir {
			b.machine.SetHook(nil)
			do()
		}
		return nil
	})
}

func TestAFileThatIsRenamedDuringItsFsyncSurvives(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.mkdir("top")
	b.mkdir("other")
	b.sync("")
	b.mkdir("other/early")
	x := b.create("x", blocksOf(1, 1))
	b.mkdir("other/last") // so that the checkpoint syncs the top directory first
	b.duringSyncOf("other", func() {
		b.rename("x", "y")
		b.create("x", blocksOf(2, 1))
		b.mkdir("top/late")
		b.rename("y", "top/late/z")
	})
	require.NoError(t, b.Sync(x))

	after := b.afterPowerCut()
	after.requireContent(blocksOf(1, 1), "top/late/z")
	require.ElementsMatch(t, []string{"top", "other", "x"}, after.names(""))
}

func TestAFileThatIsLinkedWhileItReplacesAnotherStillReplacesIt(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.mkdir("top")
	b.mkdir("other")
	b.create("target", blocksOf(1, 1))
	b.sync("target")
	b.mkdir("other/early")
	source, top := b.create("source", blocksOf(2, 1)), b.node("top")
	b.duringSyncOf("other", func() {
		_, _, err := b.Mkdir(top, "late", 0o755, Caller{})
		require.NoError(t, err)
		_, _, err = b.Link(source, top, "copy")
		require.NoError(t, err)
	})
	b.rename("source", "target")

	after := b.afterPowerCut()
	after.requireContent(blocksOf(2, 1), "target")
	after.requireContent(blocksOf(2, 1), "top/copy")
}

// Replay makes a removed file again if the log has not heard of the removal, and may use an empty one that it finds there.
func TestAFileThatIsMadeAgainSharesNothingWithItsSuccessor(t *testing.T) {
	remove := func(b *bench) { require.NoError(b.t, b.Unlink(b.Root(), "f")) }
	mark := func(b *bench, n *Node) {
		require.NoError(b.t, b.SetXattr(n, "user.of", []byte("the successor"), 0))
	}
	link := func(b *bench, n *Node) {
		_, _, err := b.Link(n, b.Root(), "second")
		require.NoError(b.t, err)
	}
	for name, succeed := range map[string]func(*bench){
		"created, then given an attribute": func(b *bench) { remove(b); mark(b, b.create("f", nil)) },
		"created, then linked":             func(b *bench) { remove(b); link(b, b.create("f", nil)) },
		"given an attribute, then renamed": func(b *bench) { mark(b, b.create("g", nil)); remove(b); b.rename("g", "f") },
		"linked, then renamed":             func(b *bench) { link(b, b.create("g", nil)); remove(b); b.rename("g", "f") },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, blockcache.Persist)
			b.create("f", blocksOf(1, 1))
			b.sync("f")
			succeed(b)
			b.commitDiskJournal()
			b.afterPowerCut().requireContent(nil, "second", "f")
		})
	}
}
