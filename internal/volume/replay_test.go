package volume

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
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
			require.NoError(t, b.cache.Commit())
			require.Empty(t, b.afterPowerCut().names("top/d"))
		})
	}
}

// The checkpoint covers the second file's place, but neither the first one's nor its renames.
func TestAFileThatCannotReachItsPlaceIsNotLeftParked(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.mkdir("top")
	b.sync("top")
	b.mkdir("early")
	b.create("x", blocksOf(1, 1))
	upTo := b.journal.now()
	b.syncTop()
	b.rename("x", "y")
	b.create("x", blocksOf(2, 1))
	b.mkdir("top/late")
	b.rename("y", "top/late/y")
	b.retireNames(upTo)
	require.NoError(t, b.cache.Commit())

	after := b.afterPowerCut()
	require.ElementsMatch(t, []string{"top", "early", "x"}, after.names(""))
	after.requireContent(blocksOf(2, 1), "x")
}

func TestAFileThatIsMadeAgainHasNoAttributeOfItsSuccessor(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.create("f", blocksOf(1, 1))
	b.sync("f")
	require.NoError(t, b.Unlink(b.Root(), "f"))
	require.NoError(t, b.SetXattr(b.create("f", nil), "user.of", []byte("the successor"), 0))
	b.commitDiskJournal()

	after := b.afterPowerCut()
	if _, err := after.GetXattr(after.node("f"), "user.of"); err == nil {
		after.requireContent(nil, "f")
	} else {
		require.ErrorIs(t, err, syscall.ENODATA)
	}
}
