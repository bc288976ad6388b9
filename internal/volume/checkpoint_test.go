package volume

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// facingFault makes a file f whose writes bypass the log. Its sync has to take
// along its directory and a second file, "other". One such call will fail.
func facingFault(t *testing.T, writes blockcache.WritePolicy, content []byte, fault fake.Call) *bench {
	b := newBench(t, writes)
	require.NoError(t, b.SetXattr(b.create("other", nil), "user.a", []byte("b"), 0))
	b.writeDirect(b.create("f", nil), content)
	b.failOnce(fault)
	return b
}

// failOnce fails the next call that has the fault's operation and name.
func (b *bench) failOnce(fault fake.Call) {
	b.machine.SetHook(func(c fake.Call) error {
		if c.Op != fault.Op || c.Name != fault.Name {
			return nil
		}
		b.machine.SetHook(nil)
		return syscall.EIO
	})
}

func TestOnlyAFilesOwnFailedSyncLosesItsWrites(t *testing.T) {
	content := blocksOf(1, 2)
	for _, writes := range []blockcache.WritePolicy{blockcache.Flush, blockcache.Persist} {
		for what, fault := range map[string]fake.Call{
			"the directory's sync": {Op: "Sync", Name: "."},
			"another file's sync":  {Op: "Sync", Name: "other"},
			"another file's open":  {Op: "Open", Name: "other"},
		} {
			t.Run(writes.String()+"/"+what+" in a barrier", func(t *testing.T) {
				b := facingFault(t, writes, content, fault)
				require.ErrorIs(t, b.Sync(b.node("f")), syscall.EIO)
				b.sync("f")
				b.afterPowerCut().requireContent(content, "f")
			})
			t.Run(writes.String()+"/"+what+" in a write-back", func(t *testing.T) {
				b := facingFault(t, writes, content, fault)
				require.ErrorIs(t, b.node("f").inode.flush(), syscall.EIO)
				require.NoError(t, b.Flush(t.Context(), b.Root(), nil))
				require.False(t, b.node("f").inode.file.Status().Pending)
			})
		}
		t.Run(writes.String()+"/its own sync", func(t *testing.T) {
			b := facingFault(t, writes, content, fake.Call{Op: "Sync", Name: "f"})
			require.ErrorIs(t, b.node("f").inode.flush(), syscall.EIO)
			require.ErrorContains(t, b.Flush(t.Context(), b.Root(), nil), `lost writes to "f"`)
		})
	}
}

func TestABarrierAfterAFailedOneStillSyncsTheSize(t *testing.T) {
	content := blocksOf(1, 2)
	size := int64(len(content))
	for _, writes := range []blockcache.WritePolicy{blockcache.Around, blockcache.Through, blockcache.Flush, blockcache.Persist} {
		for op, barrier := range map[string]func(*Volume, *Node) error{"Sync": (*Volume).Sync, "SyncData": (*Volume).SyncData} {
			t.Run(writes.String()+"/"+op, func(t *testing.T) {
				b := newBench(t, writes)
				f := b.create("f", content)
				require.NoError(t, b.Flush(t.Context(), b.Root(), nil))
				require.NoError(t, b.Allocate(f, 0, size, size))
				if writes == blockcache.Persist {
					op = "Sync" // its slow barriers are all full ones
				}
				b.failOnce(fake.Call{Op: op, Name: "f"})
				require.ErrorIs(t, barrier(b.Volume, f), syscall.EIO)
				require.NoError(t, barrier(b.Volume, f))
				b.afterPowerCut().requireContent(append(content[:size:size], make([]byte, size)...), "f")
			})
		}
	}
}
