package flashdev

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// This file reads a container whole once many small reads fall into it, as when
// a database or a tree of small files is first used after a boot. The copy lies
// in the kernel's page cache, which gives way under memory pressure.

const (
	// A container is read whole after one small read for every densePages of it within denseWindow.
	smallPages  = 16
	densePages  = 32
	denseWindow = time.Second
	// The copies take at most one part in ramShare of RAM, and none is displaced
	// before copyLease is over. Together these bound what a wrong guess wastes.
	ramShare  = 32
	copyLease = 10 * time.Second
)

// pageCache is a store's way through the kernel's page cache.
type pageCache interface {
	// fetch starts to read a range.
	fetch(off, length int64)
	drop(off, length int64)
	read(p []byte, off int64) error
}

// use is a container's state in one word: a count in the low half, and in the
// high half either copied or the number of the window that the count belongs to.
// With a copy, the count is how many more pages may be asked for before the
// readers have them all. Without one, it is the small reads in that window.
type use uint64

const copied = 1<<32 - 1

func newUse(window uint32, count int) use { return use(window)<<32 | use(uint32(count)) }

func (u use) window() uint32 { return uint32(u >> 32) }
func (u use) count() int     { return int(uint32(u)) }

const (
	usesPerLine = cacheLine / 8
	// Up to ownLines containers have a cache line each. More have to share.
	ownLines = 1024
)

// readAround decides which containers have a copy.
type readAround struct {
	cache pageCache
	geo   Geometry
	limit int // containers
	uses  [][usesPerLine]atomic.Uint64

	// These change only under mu, as does whether a use is copied.
	windowEnd atomic.Int64
	window    atomic.Uint32
	full      atomic.Bool

	_ [cacheLine]byte

	mu     sync.Mutex
	leases map[Container]time.Duration // when each copy may be dropped
}

func newReadAround(cache pageCache, geo Geometry, ramBytes uint64) *readAround {
	lines := max(min(geo.Containers, ownLines), (geo.Containers+usesPerLine-1)/usesPerLine)
	r := &readAround{
		cache: cache, geo: geo, limit: int(ramBytes / ramShare / PageSize / uint64(geo.Pages)),
		uses: make([][usesPerLine]atomic.Uint64, lines), leases: map[Container]time.Duration{},
	}
	r.noteRoom()
	return r
}

// useOf keeps neighbours, which tend to be read at the same time, on different cache lines.
func (r *readAround) useOf(c Container) *atomic.Uint64 {
	lines := Container(len(r.uses))
	return &r.uses[c%lines][c/lines]
}

func totalRAM() uint64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0
	}
	return uint64(info.Totalram) * uint64(info.Unit) //nolint:unconvert // Totalram has 32 bits on some processors
}

// verdict is what one read does about its container's copy.
type verdict uint8

const (
	noCopy verdict = iota
	firstOfCopy
	withinCopy
	lastOfCopy
)

// read reports whether it filled p from a copy.
func (r *readAround) read(now time.Duration, c Container, page int, p []byte) bool {
	if len(p) > smallPages*PageSize {
		return false
	}
	over := r.expire(now)
	v := r.count(now, c, len(p)/PageSize)
	length := int64(r.geo.Pages) * PageSize
	if v == firstOfCopy {
		r.cache.fetch(r.geo.offset(c, 0), length)
	}
	served := v != noCopy && r.cache.read(p, r.geo.offset(c, page)) == nil
	if v == lastOfCopy {
		over = append(over, c)
	}
	for _, done := range over {
		r.cache.drop(r.geo.offset(done, 0), length)
	}
	return served
}

// count enters a read in its container's use, and starts again if another read got there first.
func (r *readAround) count(now time.Duration, c Container, pages int) verdict {
	word := r.useOf(c)
	for {
		old := use(word.Load())
		window, reads := r.window.Load(), 1
		if old.window() == window {
			reads += old.count()
		}
		switch {
		case old.window() == copied && old.count() > pages:
			if word.CompareAndSwap(uint64(old), uint64(newUse(copied, old.count()-pages))) {
				return withinCopy
			}
		case old.window() == copied:
			if r.endCopy(c, old) {
				return lastOfCopy
			}
		case r.full.Load():
			return noCopy
		case reads <= max(r.geo.Pages/densePages, 2):
			if word.CompareAndSwap(uint64(old), uint64(newUse(window, reads))) {
				return noCopy
			}
		default:
			if r.beginCopy(now, c, old, max(r.geo.Pages-reads*pages, 0)) {
				return firstOfCopy
			}
		}
	}
}

// beginCopy reports false if there is no room, or if the container's use is no longer old.
func (r *readAround) beginCopy(now time.Duration, c Container, old use, unread int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.full.Load() || !r.useOf(c).CompareAndSwap(uint64(old), uint64(newUse(copied, unread))) {
		return false
	}
	r.leases[c] = now + copyLease
	r.noteRoom()
	return true
}

// endCopy reports false if the container's use is no longer old.
func (r *readAround) endCopy(c Container, old use) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.useOf(c).CompareAndSwap(uint64(old), 0) {
		return false
	}
	delete(r.leases, c)
	r.noteRoom()
	return true
}

// noteRoom writes only on a change, because every read loads that cache line.
func (r *readAround) noteRoom() {
	if full := len(r.leases) >= r.limit; full != r.full.Load() {
		r.full.Store(full)
	}
}

// expire starts a new window if it is time, and returns the copies to drop.
func (r *readAround) expire(now time.Duration) (over []Container) {
	if int64(now) < r.windowEnd.Load() {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if int64(now) < r.windowEnd.Load() {
		return nil
	}
	r.windowEnd.Store(int64(now + denseWindow))
	r.window.Store((r.window.Load() + 1) % copied)
	for c, until := range r.leases {
		if until <= now {
			r.useOf(c).Store(0)
			delete(r.leases, c)
			over = append(over, c)
		}
	}
	r.noteRoom()
	return over
}
