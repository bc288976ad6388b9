package writeback

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
)

// rig is a manager with the rooms below it, on a fake machine. It is its own Disk.
type rig struct {
	*Manager
	t       *testing.T
	machine *fake.Machine
	// revoked lists the revocations that have succeeded. refusal, unless nil, fails them.
	revoked []string
	refusal error
	// setAside answers Disk.SetAside.
	setAside func(*File) error
}

// newRig serves from an empty cache, in which writes rest and barriers end on flash.
func newRig(t *testing.T) *rig { return newRigOf(t, 31, placement.Inline{}) }

func newRigOf(t *testing.T, containers int, pace placement.Pace) *rig {
	machine := fake.New(fake.Options{})
	require.NoError(t, flashlog.Format(machine.Store(), flashdev.Geometry{Containers: containers, Pages: 32}, nil, nil))
	r := loadAt(t, machine, pace)
	require.NoError(t, r.log.Start())
	r.cfg.Life.Enter(lifecycle.Recovering)
	r.Start()
	r.log.DateCommits()
	r.cfg.Life.Enter(lifecycle.Serving)
	t.Cleanup(func() { require.NoError(t, r.Check()) })
	return r
}

func load(t *testing.T, machine *fake.Machine) *rig { return loadAt(t, machine, placement.Inline{}) }

func loadAt(t *testing.T, machine *fake.Machine, pace placement.Pace) *rig {
	store, logger := machine.Store(), slog.New(slog.DiscardHandler)
	lru, err := policy.Parse("lru")
	require.NoError(t, err)
	labels, err := flashlog.ReadLabels(store)
	require.NoError(t, err)
	geo := labels.Superblock().Geometry
	flash := &flashlog.Flash{Medium: flashlog.Bytes{}, Geometry: geo, Store: store, Device: flashdev.New(store, geo, flashdev.Model{}, nil)}
	log := flashlog.New(flash, flashlog.Config{Streams: 1, Now: machine.Now})
	place := placement.New(log, placement.Config{Policy: lru, Capacity: placement.CapacityOf(lru, geo), Now: machine.Now, Pace: pace})
	r := &rig{t: t, machine: machine}
	r.Manager = New(log, place, reader.New(flash, place, nil, nil, logger), Config{
		Mode: Mode{Absorbs: true, Barrier: OnFlash}, Delay: time.Hour, StreamBytes: 1 << 40, RoundFiles: 256, Evidence: true,
		Disk: r, Life: new(lifecycle.State), Now: machine.Now, Logger: logger,
	})
	report, err := r.Load(labels, 1)
	require.NoError(t, err)
	require.NoError(t, report.Damage)
	return r
}

func (r *rig) Sync(_ []Backing, handles []hdd.Handle) []error {
	return r.machine.Disk().SyncEach(handles)
}
func (r *rig) SyncData(_ Backing, h hdd.Handle) error  { return h.SyncData() }
func (r *rig) SetAside(_ Backing, f *File) error       { return r.setAside(f) }
func (r *rig) Checkpoint() error                       { return nil }
func (r *rig) Revoke(string) error                     { return r.revoke("log") }
func (r *rig) RevokeRecords(string) error              { return r.revoke("records") }
func (r *rig) RevokeFile(_ string, id format.ID) error { return r.revoke(fmt.Sprint("file ", id)) }

func (r *rig) revoke(what string) error {
	if r.refusal == nil {
		r.revoked = append(r.revoked, what)
	}
	return r.refusal
}

// heldOpen is a Backing with one handle for all uses.
type heldOpen struct{ hdd.Handle }

func (b heldOpen) Acquire(hdd.Access) (hdd.Handle, error) { return b.Handle, nil }
func (heldOpen) Release()                                 {}
func (heldOpen) Stat(h hdd.Handle) (hdd.Attr, error)      { return h.Stat() }
func (heldOpen) Name() string                             { return "a file" }

// seed puts a file in backing, and opens it.
func (r *rig) seed(name string, content []byte) *File {
	require.NoError(r.t, r.machine.WriteFile(name, content))
	h, err := r.machine.Disk().Root().Open(name, hdd.ForWrite)
	require.NoError(r.t, err)
	attr, err := h.Stat()
	require.NoError(r.t, err)
	return r.Open(attr.ID, attr, heldOpen{h})
}

func (r *rig) write(f *File, at block.No, p []byte) {
	_, err := f.Write(p, block.Offset(at), 0)
	require.NoError(r.t, err)
}

func (r *rig) barrier(f *File) {
	_, err := f.Barrier(false)
	require.NoError(r.t, err)
}

func (r *rig) drain() { require.NoError(r.t, r.Drain(r.t.Context(), nil, nil)) }

func (r *rig) read(f *File) []byte {
	p := make([]byte, f.Status().Size)
	n, err := f.Reader().Read(p, 0)
	require.NoError(r.t, err)
	return p[:n]
}

// onDisk is what a power cut is sure to leave of a backing file.
func (r *rig) onDisk(name string) []byte {
	p, err := r.machine.PowerCut(0).ReadFile(name)
	require.NoError(r.t, err)
	return p
}

// failAll fails every change to a device.
func (r *rig) failAll(devices ...fake.Device) {
	r.machine.SetHook(func(c fake.Call) error {
		if c.Effect != fake.Reads && slices.Contains(devices, c.Device) {
			return syscall.EIO
		}
		return nil
	})
}

func noise(seed byte, blocks int) []byte {
	p := make([]byte, blocks*block.Size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}
