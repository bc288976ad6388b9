package reader

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
)

// rig is one file on an empty cache without workers, and its Source and Owner.
type rig struct {
	File
	t       *testing.T
	machine *fake.Machine
	log     *flashlog.Log
	place   *placement.Placement
	logged  bytes.Buffer
	handle  hdd.Handle
	view    View
	// content is what a reader must see.
	content []byte
}

func newRig(t *testing.T, blocks int) *rig {
	r := &rig{t: t, machine: fake.New(fake.Options{}), content: make([]byte, blocks*block.Size)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(r.content)
	require.NoError(t, r.machine.WriteFile("f", r.content))
	lru, err := policy.Parse("lru")
	require.NoError(t, err)
	r.handle, err = r.machine.Disk().Root().Open("f", hdd.ForRead)
	require.NoError(t, err)
	r.view = View{Fillable: true}

	store, geo := r.machine.Store(), flashdev.Geometry{Containers: 31, Pages: 32}
	require.NoError(t, store.Resize(geo.Bytes()))
	flash := &flashlog.Flash{Medium: flashlog.Bytes{}, Geometry: geo, Store: store, Device: flashdev.New(store, geo, flashdev.Model{}, nil)}
	r.log = flashlog.New(flash, flashlog.Config{Streams: 1, Now: r.machine.Now})
	r.place = placement.New(r.log, placement.Config{Policy: lru, Capacity: placement.CapacityOf(lru, geo), Now: r.machine.Now, Pace: placement.Background{}})
	r.log.StartBlank()
	file := new(placement.File)
	r.place.Add(file, r.log.NewID(), r)
	file.Activate()
	New(flash, r.place, nil, nil, slog.New(slog.NewTextHandler(&r.logged, nil))).Open(&r.File, file, r, new(Counters))
	r.resize(int64(len(r.content)))
	t.Cleanup(func() { require.NoError(t, r.place.Check()) })
	return r
}

func (r *rig) View() View                                    { return r.view }
func (r *rig) ReadBacking(read func(hdd.Handle) error) error { return read(r.handle) }
func (r *rig) Name() (string, bool)                          { return "f", true }
func (r *rig) Stored(block.No, bool)                         {}
func (r *rig) Emptied()                                      {}

func (r *rig) locked(do func()) {
	r.place.Lock()
	defer r.place.Unlock()
	do()
}

func (r *rig) resize(size int64) {
	r.locked(func() {
		r.view.Size, r.view.Backed = size, size
		r.place.Show(r.blocks, size)
	})
}

// write stores a dirty block.
func (r *rig) write(b block.No) {
	data := block.Page(r.content, int(b))
	_, _ = rand.NewChaCha8([32]byte{1, byte(b)}).Read(data)
	r.locked(func() {
		r.place.Store(r.blocks, r.blocks.Request(b, true, 0), data, format.Checksum(data), placement.AsDirty)
	})
}

// toDevice empties the log's buffers.
func (r *rig) toDevice() {
	r.locked(r.log.SealAll)
	require.NoError(r.t, r.log.Program())
}

func (r *rig) damage(b block.No) {
	r.machine.FlipBit((flashdev.Labels+int64(r.blocks.Cached().Get(b)))*block.Size + 100)
}

// read asks for more than the whole file, in a buffer that is not blank.
func (r *rig) read() ([]byte, error) {
	p := bytes.Repeat([]byte{0xee}, len(r.content)+block.Size)
	n, err := r.Read(p, 0)
	return p[:n], err
}

func (r *rig) requireContent() {
	r.t.Helper()
	got, err := r.read()
	require.NoError(r.t, err)
	require.True(r.t, bytes.Equal(r.content, got), "wrong bytes")
}

func (r *rig) totals() (totals placement.Totals) {
	r.locked(func() { totals = *r.place.Totals() })
	return totals
}
