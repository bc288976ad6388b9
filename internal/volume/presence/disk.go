package presence

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/control/stats"
)

// Disk is a backing directory whose calls are watched. It passes each on unchanged.
type Disk struct {
	*monitor
	top *handle
	// attached is nil until there is a disk, and is set once, under mu.
	attached atomic.Pointer[attachment]
	patience patience
}

var _ hdd.Disk = (*Disk)(nil)

type attachment struct {
	disk hdd.Disk
	root hdd.Handle
}

func newDisk(log *slog.Logger, state stats.BackingState) *Disk {
	d := &Disk{patience: patience{ended: make(chan struct{})}}
	d.monitor, d.top = newMonitor(d.probeRoot, log, state), &handle{disk: d}
	return d
}

// Watch takes over a disk, and logs when it goes and returns.
func Watch(disk hdd.Disk, log *slog.Logger) *Disk {
	d := newDisk(log, stats.BackingOK)
	d.attached.Store(&attachment{disk, disk.Root()})
	return d
}

// Await returns a Disk that is away until Attach. Till then each call fails at
// once with EHOSTDOWN, and is neither counted nor followed by a probe.
func Await(log *slog.Logger) *Disk { return newDisk(log, stats.BackingAway) }

// Attach takes over the disk that Await stood in for. One that comes second, or after Close, is closed.
func (d *Disk) Attach(disk hdd.Disk) {
	if !d.attach(disk) {
		_ = disk.Close() // nothing was written through it
	}
}

func (d *Disk) attach(disk hdd.Disk) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed || d.attached.Load() != nil {
		return false
	}
	d.activity.endSilence() // finding the disk has woken it
	d.attached.Store(&attachment{disk, disk.Root()})
	d.enter(stats.BackingOK, nil)
	return true
}

func hostDown(op string) error { return os.NewSyscallError(op, syscall.EHOSTDOWN) }

// Root always returns the same handle.
func (d *Disk) Root() hdd.Handle { return d.top }

// SyncEach hands the disk its own handles, which it can sync together.
func (d *Disk) SyncEach(handles []hdd.Handle) []error {
	a := d.attached.Load()
	if a == nil {
		return slices.Repeat([]error{hostDown("fsync")}, len(handles))
	}
	if len(handles) == 0 {
		return a.disk.SyncEach(nil) // which is no call on backing
	}
	inner := make([]hdd.Handle, len(handles))
	for i, h := range handles {
		inner[i] = unwrap(h)
	}
	first, _ := handles[0].(*handle)
	c := d.begin("fsync", first, "")
	errs := a.disk.SyncEach(inner)
	_ = c.end(errors.Join(errs...))
	return errs
}

// SyncAll is the disk's.
func (d *Disk) SyncAll() error {
	return d.top.do("syncfs", "", func(hdd.Handle) error { return d.attached.Load().disk.SyncAll() })
}

// Close ends the watch and closes the disk. It does not wait for a probe.
func (d *Disk) Close() error {
	d.close()
	if a := d.attached.Load(); a != nil {
		return a.disk.Close()
	}
	return nil
}

// probeRoot starts with statfs, which a network file system asks its server for,
// and a local one answers without queueing for the disk. Only a call prompts it, so there is a disk.
func (d *Disk) probeRoot() error {
	root := d.attached.Load().root
	d.activity.begin("statfs", d.top, "")
	_, err := root.Statfs()
	d.activity.end()
	if SuggestsAbsence(err) {
		return err
	}
	d.activity.begin("stat", d.top, "")
	_, err = root.Stat()
	d.activity.end()
	if SuggestsAbsence(err) {
		return err
	}
	return nil
}
