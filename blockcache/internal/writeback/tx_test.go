package writeback

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func TestACrashFindsAllOfATxOrNone(t *testing.T) {
	r := newRig(t)
	unlinked, moved, pinned := r.seed("unlinked", nil), r.seed("moved", nil), r.seed("pinned", nil)
	r.write(unlinked, 0, noise(1, 2))
	r.write(moved, 0, noise(2, 3))
	old, fresh := Record{r.log.NewID(), []byte("old")}, Record{r.log.NewID(), noise(3, 2)}
	require.NoError(t, r.Await(r.Apply(Tx{Records: []Record{old}})))

	type state struct {
		records map[format.ID][]byte
		dirty   map[hdd.Identity]int
		pins    []hdd.Identity
	}
	from, to := moved.state.Identity, hdd.Identity{Inode: 999}
	none := state{map[format.ID][]byte{old.ID: old.Value}, map[hdd.Identity]int{unlinked.state.Identity: 2, from: 3}, nil}
	all := state{map[format.ID][]byte{fresh.ID: fresh.Value}, map[hdd.Identity]int{to: 3}, []hdd.Identity{pinned.state.Identity}}
	found := func(image *fake.Machine) state {
		after := load(t, image)
		s := state{maps.Collect(after.log.Users.All), map[hdd.Identity]int{}, after.Pins()}
		for _, f := range after.Recovered() {
			s.dirty[f.state.Identity] = f.blocks.DirtyLen()
		}
		return s
	}

	n := r.Apply(Tx{Records: []Record{{ID: old.ID}, fresh}, Unlink: unlinked, Pin: pinned, Moves: map[hdd.Identity]hdd.Identity{from: to}})
	require.Equal(t, none, found(r.machine.Kill()))
	r.machine.SetHook(func(fake.Call) error {
		for seed := range uint64(20) {
			require.Contains(t, []state{none, all}, found(r.machine.PowerCut(seed)))
		}
		return nil
	})
	require.NoError(t, r.Await(n))
	require.Equal(t, all, found(r.machine.PowerCut(0)))
}

func TestADirectWriteLeavesTheLogNothingOlderToPutBack(t *testing.T) {
	for name, owe := range map[string]func(r *rig, f *File){
		"a dirty block": func(r *rig, f *File) { r.write(f, 0, noise(2, 1)) },
		"a truncation":  func(r *rig, f *File) { require.NoError(t, f.Truncate(0, 0)) },
	} {
		r := newRig(t)
		f := r.seed("f", noise(1, 1))
		owe(r, f)
		r.barrier(f)
		_, err := f.Write(noise(3, 1), 0, Direct)
		require.NoError(t, err)
		r.barrier(f)
		require.Equal(t, noise(3, 1), r.onDisk("f"), name)
		for _, recovered := range load(t, r.machine.PowerCut(0)).Recovered() {
			require.False(t, recovered.holdsData(), name)
		}
	}
}

func TestTheLogAnnouncesEveryChangeToBackingBeforehand(t *testing.T) {
	for name, change := range map[string]func(f *File) error{
		"a round":           func(f *File) error { return f.WriteBack() },
		"a round that cuts": func(f *File) error { return errors.Join(f.Truncate(0, 0), f.WriteBack()) },
		"a direct write":    func(f *File) error { _, err := f.Write([]byte("x"), 5000, Direct); return err },
	} {
		r, changes := newRig(t), 0
		f := r.seed("f", noise(1, 2))
		r.write(f, 0, noise(2, 1))
		r.machine.SetHook(func(c fake.Call) error {
			if c.Device == fake.Backing && c.Effect == fake.Writes {
				changes++
				found := load(t, r.machine.PowerCut(0)).Recovered()
				require.Len(t, found, 1, name)
				require.True(t, found[0].state.Is(format.Writing), name)
				require.NotNil(t, found[0].Case().Evidence, name)
			}
			return nil
		})
		require.NoError(t, change(f))
		require.Positive(t, changes)
	}
}

// The later write is made from inside the barrier's sync, so it would hang if it had to wait.
func TestAWriteDoesNotWaitForABarrierNorABarrierForALaterWrite(t *testing.T) {
	for barrier, device := range map[Durability]fake.Device{OnFlash: fake.Flash, OnBacking: fake.Backing} {
		r := newRig(t)
		r.cfg.Mode.Barrier = barrier
		f := r.seed("f", nil)
		r.write(f, 0, noise(1, 1))
		r.machine.Once(device, "Sync", func() error { r.write(f, 1, noise(2, 1)); return nil })
		r.barrier(f)
		require.Equal(t, slices.Concat(noise(1, 1), noise(2, 1)), r.read(f))
		if barrier == OnBacking {
			require.Equal(t, noise(1, 1), r.onDisk("f"))
		} else {
			require.Equal(t, 1, load(t, r.machine.PowerCut(0)).place.Totals().Dirty)
		}
	}
}
