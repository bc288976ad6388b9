package volume

import (
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// refuse has backing fail every call of one kind.
func refuse(m *fake.Machine, op string, err error) {
	m.SetHook(func(c fake.Call) error {
		if c.Device == fake.Backing && c.Op == op {
			return err
		}
		return nil
	})
}

// crashInRefusedRename cuts the power before the log hears of the refusal, and mounts again.
func (b *bench) crashInRefusedRename(from, to string) *bench {
	var crashed *fake.Machine
	b.machine.Once(fake.Backing, "Rename", func() error {
		crashed = b.machine.PowerCut(0)
		return syscall.EXDEV
	})
	require.ErrorIs(b.t, b.Rename(b.Root(), from, b.Root(), to, 0), syscall.EXDEV)
	refuse(crashed, "Rename", syscall.EXDEV)
	return mountBench(b.t, crashed, b.opts.Cache)
}

func TestARefusedRenameBringsNoUnlinkedFileBack(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	b.create("source", nil)
	b.create("target", blocksOf(2, 1))
	require.NoError(t, b.checkpoint())
	require.NoError(t, b.Unlink(b.Root(), "target"))
	b.sync("")
	require.Equal(t, []string{"source"}, b.crashInRefusedRename("source", "target").names(""))
}

func TestAnUnlinkIsReplayedInADirectoryThatCannotBeListed(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	require.NoError(t, errorOf(b.Link(b.create("draft", blocksOf(1, 1)), b.Root(), "final")))
	b.commitDiskJournal()
	require.NoError(t, b.Unlink(b.Root(), "draft"))
	b.sync("")
	crashed := b.machine.PowerCut(0)
	refuse(crashed, "List", syscall.EACCES)
	require.Nil(t, mountBench(t, crashed, b.opts.Cache).find("draft"))
}

func TestReplayOfARefusedRenameKeepsItsTarget(t *testing.T) {
	underWriteBack(t, func(t *testing.T, writes blockcache.WritePolicy) {
		b := newBench(t, writes)
		for i, name := range []string{"source", "target"} {
			b.create(name, blocksOf(byte(i), 1))
			b.sync(name)
		}
		b.commitDiskJournal()
		after := b.crashInRefusedRename("source", "target")
		for _, b := range []*bench{after, after.afterPowerCut()} {
			b.requireContent(blocksOf(0, 1), "source")
			b.requireContent(blocksOf(1, 1), "target")
		}
	})
}

func TestALinkToATooLongNameLeavesNoNote(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	f := b.create("f", blocksOf(1, 1))
	b.sync("f")
	require.ErrorIs(t, errorOf(b.Link(f, b.Root(), strings.Repeat("x", 256))), syscall.ENAMETOOLONG)
	b.sync("f")
	b.afterPowerCut().requireContent(blocksOf(1, 1), "f")
}

func TestAFileThatCannotBeOpenedDoesNotStopRecovery(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	require.NoError(t, b.machine.WriteFile("locked", nil))
	b.commitDiskJournal()
	require.NoError(t, settingAttr(Change{Mode: new(uint32(0o600))})(b, b.node("locked"), nil))
	b.create("f", blocksOf(1, 1))
	b.sync("f")
	crashed := b.machine.PowerCut(0)
	crashed.Once(fake.Backing, "Open", func() error { return syscall.EACCES })
	mountBench(t, crashed, b.opts.Cache).requireContent(blocksOf(1, 1), "f")
}

func TestADirectoryBarrierReportsEveryFailureOfItsSync(t *testing.T) {
	for _, errno := range []syscall.Errno{syscall.EIO, syscall.ENXIO} {
		b := newBench(t, blockcache.Flush)
		b.mkdir("d")
		refuse(b.machine, "Sync", errno)
		require.ErrorIs(t, b.Sync(b.Root()), errno)
	}
}
