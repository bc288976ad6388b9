package placement

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
)

const fileSize = 1 << 30

var geometry = flashdev.Geometry{Containers: 31, Pages: 32}

// rig is a placement on a fake SSD.
type rig struct {
	*Placement
	t       *testing.T
	machine *fake.Machine
}

// newRig has the placement pass Check when the test ends.
func newRig(t *testing.T, policyName string, adjust ...func(*Config)) *rig {
	r := newUncheckedRig(t, policyName, adjust...)
	t.Cleanup(func() { require.NoError(t, r.Check()) })
	return r
}

func newUncheckedRig(t *testing.T, policyName string, adjust ...func(*Config)) *rig {
	spec, err := policy.Parse(policyName)
	require.NoError(t, err)
	machine := fake.New(fake.Options{})
	store := machine.Store()
	require.NoError(t, store.Resize(geometry.Bytes()))
	flash := &flashlog.Flash{Medium: flashlog.Bytes{}, Geometry: geometry, Store: store, Device: flashdev.New(store, geometry, flashdev.Model{}, nil)}
	log := flashlog.New(flash, flashlog.Config{Streams: spec.Streams(geometry.Containers), Now: machine.Now})
	cfg := Config{Policy: spec, Capacity: CapacityOf(spec, geometry), Now: machine.Now, Pace: Inline{}}
	for _, change := range adjust {
		change(&cfg)
	}
	r := &rig{New(log, cfg), t, machine}
	log.StartBlank()
	return r
}

// listener is an Owner that counts what it hears.
type listener struct{ overtaken, emptied int }

func (l *listener) Emptied() { l.emptied++ }

func (l *listener) Stored(_ block.No, overtakes bool) {
	if overtakes {
		l.overtaken++
	}
}

func (r *rig) newFile() *File {
	f := new(File)
	r.Add(f, r.log.NewID(), new(listener))
	f.Activate()
	r.locked(func() { r.Show(f, fileSize) })
	return f
}

func (r *rig) locked(do func()) {
	r.Lock()
	defer r.Unlock()
	do()
}

func contentOf(b block.No) []byte { return bytes.Repeat([]byte{byte(b), byte(b >> 8)}, block.Size/2) }

// store offers each block in a transaction of its own, and counts those that were taken.
func (r *rig) store(f *File, blocks block.Range, how Admission) (taken int) {
	for b := blocks.From; b < blocks.To; b++ {
		r.locked(func() {
			require.NoError(r.t, r.AwaitRoom())
			data := contentOf(b)
			if r.Store(f, f.Request(b, how == AsDirty, 0), data, format.Checksum(data), how) {
				taken++
			}
			r.Fit()
		})
	}
	return taken
}

func (r *rig) pageOf(f *File, b block.No) (*flashlog.Container, int) {
	return r.log.Space.Locate(f.index.Get(b))
}

// markFlushing begins a write-back of all dirty blocks.
func (r *rig) markFlushing(f *File) {
	for e := range f.Dirty().Within(block.All) {
		r.MarkFlushing(e, true)
	}
}

// reclaimHome empties the container that holds a block.
func (r *rig) reclaimHome(f *File, b block.No, dropClean bool) {
	k, _ := r.pageOf(f, b)
	r.locked(func() {
		r.log.Seal(k)
		r.log.Space.Claim(k)
	})
	_, err := r.Reclaimer().Empty(k, dropClean)
	require.NoError(r.t, err)
}

// requireIntact reads every cached block back.
func (r *rig) requireIntact(f *File) {
	got := make([]byte, block.Size)
	for e := range f.Cached().Within(block.All) {
		for i := range int(e.Count) {
			if rest := r.PieceAt(e).Part(i, 1).ReadBuffered(got); rest.Count > 0 {
				require.Empty(r.t, r.log.Flash.ReadPages(rest, got))
			}
			require.Equal(r.t, contentOf(e.Block+block.No(i)), got)
		}
	}
}

func first(count block.No) block.Range { return block.Range{To: count} }
