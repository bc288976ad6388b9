package flashdev

import (
	"fmt"
	"sync"
	"time"
)

// Stats counts a device's work since New.
type Stats struct {
	Reads    uint64 // pages
	Programs uint64 // pages, labels included
	Erasures uint64 // containers
	Channels []ChannelStats
	// MaxDeviation is the gap in operations between the busiest and the idlest
	// channel, divided by the mean. It is 0 when the load is even.
	MaxDeviation float64
}

type containerState struct {
	erases uint32
	next   uint32 // the first page that may be programmed
	used   bool   // whether the store was ever written here
}

// Device is an SSD on top of a Store.
type Device struct {
	store        Store
	geo          Geometry
	clock        Clock
	programsWait bool
	// primes is set on a real file. The first write to preallocated space makes
	// fdatasync commit the file system's journal, so a container's first Program
	// writes all the rest of it too, and later small appends sync cheaply.
	primes bool
	around *readAround
	array  array

	_ [cacheLine]byte // reads use only what is above, and do not write to it

	mu         sync.Mutex
	containers []containerState
	priming    map[Container]chan struct{} // closed once the zeros are written
	erasures   uint64
}

// New returns a device whose containers are all erased. With a nil store it
// keeps no bytes, and ignores the buffers that it is given. A nil clock is
// RealClock(false).
func New(store Store, geo Geometry, model Model, clock Clock) *Device {
	if clock == nil {
		clock = RealClock(false)
	}
	wall, isWall := clock.(*realClock)
	file, isFile := store.(*fileStore)
	var around *readAround
	if isFile && file.buffered != nil {
		around = newReadAround(file.buffered, geo, totalRAM())
	}
	return &Device{
		around:       around,
		store:        store,
		geo:          geo,
		clock:        clock,
		programsWait: isWall && wall.wait,
		primes:       isFile,
		array:        newArray(model.orDefault(), geo, !isWall || wall.wait),
		containers:   make([]containerState, geo.Containers),
		priming:      map[Container]chan struct{}{},
	}
}

func (d *Device) checkRange(c Container, page, pages int, buf []byte) error {
	if int(c) >= d.geo.Containers || page < 0 || pages < 1 || pages > d.geo.Pages-page {
		return fmt.Errorf("%d pages at page %d of container %d lie outside a device of %d containers of %d pages",
			pages, page, c, d.geo.Containers, d.geo.Pages)
	}
	if d.store != nil && len(buf) < pages*PageSize {
		return fmt.Errorf("a buffer of %d bytes is too short for %d pages", len(buf), pages)
	}
	return nil
}

// Read fills the start of buf, and waits on the clock for the modelled completion.
func (d *Device) Read(c Container, page, pages int, buf []byte) error {
	if err := d.checkRange(c, page, pages, buf); err != nil {
		return err
	}
	done := d.array.read(d.now(), c, page, pages)
	if d.store != nil {
		if err := d.store.ReadAt(buf[:pages*PageSize], d.geo.offset(c, page)); err != nil {
			return fmt.Errorf("read container %d: %w", c, err)
		}
	}
	d.clock.WaitUntil(done)
	return nil
}

// ReadAround is Read from a copy of the container in RAM, and reports false if
// there is none. A copy may be out of date: the caller must verify the bytes,
// and Read if they are wrong. The accounts and the model take it for a Read.
func (d *Device) ReadAround(c Container, page, pages int, buf []byte) bool {
	if d.around == nil || d.checkRange(c, page, pages, buf) != nil {
		return false
	}
	now := d.clock.Now()
	if !d.around.read(now, c, page, buf[:pages*PageSize]) {
		return false
	}
	d.clock.WaitUntil(d.array.read(now, c, page, pages))
	return true
}

// now is the arrival time of an operation. The clock is not read for an array that keeps no queues.
func (d *Device) now() time.Duration {
	if !d.array.queues() {
		return 0
	}
	return d.clock.Now()
}

// Program writes the start of buf at or past the end of the container's last
// Program. The pages are spent even if it fails. It occupies the channels, but
// waits for them only on a waiting RealClock.
func (d *Device) Program(c Container, page, pages int, buf []byte) error {
	if err := d.checkRange(c, page, pages, buf); err != nil {
		return err
	}
	now := d.now()
	d.mu.Lock()
	state := &d.containers[c]
	if next := int(state.next); page < next {
		d.mu.Unlock()
		return fmt.Errorf("page %d of container %d needs an erase: it is programmed up to page %d", page, c, next)
	}
	prime := d.primes && !state.used && page+pages < d.geo.Pages
	if prime {
		d.priming[c] = make(chan struct{})
	}
	primed := d.priming[c]
	state.next, state.used = uint32(page+pages), true
	done := d.array.program(now, c, page, pages)
	d.mu.Unlock()

	if prime {
		d.prime(c, page+pages)
	} else if primed != nil {
		<-primed // or the zeros could land on top of these pages
	}
	if d.store != nil {
		if err := d.store.WriteAt(buf[:pages*PageSize], d.geo.offset(c, page)); err != nil {
			return fmt.Errorf("program container %d: %w", c, err)
		}
	}
	if d.programsWait {
		d.clock.WaitUntil(done)
	}
	return nil
}

var zeros = sync.OnceValue(func() []byte { return Buffer(512) })

// prime writes zeros from page to the container's end.
func (d *Device) prime(c Container, page int) {
	for off, end := d.geo.offset(c, page), d.geo.offset(c, d.geo.Pages); off < end; {
		n := min(end-off, int64(len(zeros())))
		if d.store.WriteAt(zeros()[:n], off) != nil {
			break // only speed depends on it; the writes that matter report their own errors
		}
		off += n
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	close(d.priming[c])
	delete(d.priming, c)
}

// Erase lets a container be programmed from its start again. The store keeps the old bytes.
func (d *Device) Erase(c Container) {
	now := d.now()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.containers[c].erases++
	d.containers[c].next = 0
	d.erasures++
	d.array.erase(now, c)
}

// WriteLabel overwrites label i with one page.
func (d *Device) WriteLabel(i int, buf []byte) error {
	if i < 0 || i >= Labels {
		return fmt.Errorf("no label %d: a device has %d", i, Labels)
	}
	if d.store != nil && len(buf) != PageSize {
		return fmt.Errorf("a label has %d bytes, not %d", PageSize, len(buf))
	}
	done := d.array.programLabel(d.now(), i)
	if d.store != nil {
		if err := d.store.WriteAt(buf, int64(i)*PageSize); err != nil {
			return fmt.Errorf("write label %d: %w", i, err)
		}
	}
	if d.programsWait {
		d.clock.WaitUntil(done)
	}
	return nil
}

// Sync makes every completed Program and WriteLabel durable.
func (d *Device) Sync() error {
	if d.store == nil {
		return nil
	}
	return d.store.Sync()
}

// Restore sets what a mount found: a container's lifetime erase count, and
// whether it needs an Erase before a Program.
func (d *Device) Restore(c Container, erases uint32, written bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.containers[c] = containerState{erases: erases, used: written || erases > 0}
	if written {
		d.containers[c].next = uint32(d.geo.Pages)
	}
}

// Written reports whether the container was programmed since its last Erase.
func (d *Device) Written(c Container) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.containers[c].next > 0
}

// Erases is the container's lifetime erase count.
func (d *Device) Erases(c Container) uint32 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.containers[c].erases
}

// EraseCounts returns every container's lifetime erase count.
func (d *Device) EraseCounts() []uint32 {
	counts := make([]uint32, d.geo.Containers)
	d.mu.Lock()
	defer d.mu.Unlock()
	for i, state := range d.containers {
		counts[i] = state.erases
	}
	return counts
}

// Stats returns the accounts. A call that is under way may be counted in part.
func (d *Device) Stats() Stats {
	channels, totals := d.array.load()
	d.mu.Lock()
	defer d.mu.Unlock()
	return Stats{
		Reads: totals[opRead], Programs: totals[opProgram], Erasures: d.erasures,
		Channels: channels, MaxDeviation: maxDeviation(channels),
	}
}
