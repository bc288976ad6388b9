package volume

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func (b *bench) renameInBacking(from, to string) {
	root := b.machine.Outsider().Root()
	require.NoError(b.t, root.Rename(from, root, to, 0))
	require.NoError(b.t, root.Sync())
}

func TestACleanFileRenamedInBackingIsRecoveredUnderItsNewName(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	require.NoError(t, b.machine.WriteFile("old", blocksOf(1, 2)))
	b.node("old")
	b.renameInBacking("old", "new")
	b.machine.Advance(time.Hour)
	_, err := b.Write(b.node("new"), blocksOf(2, 2), 0)
	require.NoError(t, err)
	b.sync("new")
	b.afterPowerCut().requireContent(blocksOf(2, 2), "new")
}

func TestADirectoryRenamedInBackingIsStillSynced(t *testing.T) {
	b := mountQuirky(t, fake.New(fake.Options{}), &quirks{}, blockcache.Around)
	b.mkdir("old")
	b.sync("")
	dir := b.node("old")
	b.mkdir("old/inner")
	b.create("takes the last handle", nil)
	b.renameInBacking("old", "new")
	require.NoError(t, b.Sync(dir))
	b.afterPowerCut().node("new/inner")
}
