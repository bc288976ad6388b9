package reader

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/ramtier"
	"github.com/hybridfs/hybridfs/hdd"
)

var (
	// ErrDirtyLost is the error of a dirty block that flash does not give back.
	ErrDirtyLost = fmt.Errorf("%w: a block that was not yet written back is unreadable: %w", format.ErrCorrupt, syscall.EIO)
	// errMoved asks for a new plan.
	errMoved = errors.New("the blocks moved")
	// ErrChanged asks for one for the whole read, since its parts would not fit together.
	ErrChanged = errors.New("the file changed during the read")
)

// Source is a file as its writers see it.
type Source interface {
	// View needs the placement's lock.
	View() View
	// ReadBacking runs read with the backing file, or returns ErrChanged.
	ReadBacking(read func(hdd.Handle) error) error
	// Name is for messages, and false if there is nobody to tell. The lock is not held.
	Name() (string, bool)
}

// View is the state of a file at one moment.
type View struct {
	// Bytes that are not cached come from backing below Backed, and are zeros from there on.
	Size, Backed int64
	// Version changes whenever bytes read from backing before may be out of date.
	Version uint64
	// Changing is set while a change is being made straight in backing.
	Changing bool
	// Fillable is false while what backing shows must not be cached.
	Fillable bool
	// Err is set if the file cannot be read.
	Err error
}

// Counters count the blocks that readers missed, and all bytes read from backing. The placement's lock guards them.
type Counters struct{ Misses, BackingBytes uint64 }

// Reader is the read path of one cache.
type Reader struct {
	flash  *flashlog.Flash
	place  *placement.Placement
	ram    *ramtier.Tier
	events event.Sink
	logger *slog.Logger
	misses misses
	totals Counters
}

// New returns the read path. ram may be nil.
func New(flash *flashlog.Flash, place *placement.Placement, ram *ramtier.Tier, events event.Sink, logger *slog.Logger) *Reader {
	return &Reader{flash: flash, place: place, ram: ram, events: events, logger: logger}
}

// Totals needs the lock.
func (r *Reader) Totals() Counters { return r.totals }

// Idle reports that no read of backing is under way.
func (r *Reader) Idle() bool {
	r.misses.mu.Lock()
	defer r.misses.mu.Unlock()
	return len(r.misses.waiting) == 0
}

// misses numbers the reads of backing that are under way, oldest first.
type misses struct {
	mu      sync.Mutex
	waiting []uint64
	last    uint64
}

func (m *misses) begin() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.last++
	m.waiting = append(m.waiting, m.last)
	return m.last
}

// end returns how many earlier misses still wait. It may be called again.
func (m *misses) end(miss uint64) (overtaken uint32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	i, found := slices.BinarySearch(m.waiting, miss)
	if found {
		m.waiting = slices.Delete(m.waiting, i, i+1)
	}
	return uint32(i)
}

// File reads one file while it is in use.
type File struct {
	r        *Reader
	blocks   *placement.File
	source   Source
	counters *Counters
	ahead    readAhead
	// reportedLoss is set once a lost dirty block has been logged.
	reportedLoss atomic.Bool
}

// Open readies f for a file that is active in the placement. The counters may outlive it.
func (r *Reader) Open(f *File, blocks *placement.File, source Source, counters *Counters) {
	f.r, f.blocks, f.source, f.counters = r, blocks, source, counters
}

// count needs the lock.
func (f *File) count(n Counters) {
	for _, c := range []*Counters{f.counters, &f.r.totals} {
		c.Misses, c.BackingBytes = c.Misses+n.Misses, c.BackingBytes+n.BackingBytes
	}
}
