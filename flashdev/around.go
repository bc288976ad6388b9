package flashdev

import (
	"sync"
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

type containerCopy struct {
	until time.Duration
	// unread is how many more pages may be asked for. The readers then have them all.
	unread int
}

// readAround decides which containers have a copy.
type readAround struct {
	cache pageCache
	geo   Geometry
	limit int // containers

	mu        sync.Mutex
	windowEnd time.Duration
	recent    map[Container]int // small reads in this window
	copies    map[Container]containerCopy
}

func newReadAround(cache pageCache, geo Geometry, ramBytes uint64) *readAround {
	return &readAround{
		cache: cache, geo: geo, limit: int(ramBytes / ramShare / PageSize / uint64(geo.Pages)),
		recent: map[Container]int{}, copies: map[Container]containerCopy{},
	}
}

func totalRAM() uint64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0
	}
	return uint64(info.Totalram) * uint64(info.Unit) //nolint:unconvert // Totalram has 32 bits on some processors
}

// read reports whether it filled p from a copy.
func (r *readAround) read(now time.Duration, c Container, page int, p []byte) bool {
	if len(p) > smallPages*PageSize {
		return false
	}
	r.mu.Lock()
	over := r.expire(now)
	held, has := r.copies[c]
	fetch := !has && r.wants(c)
	if fetch {
		held = containerCopy{until: now + copyLease, unread: r.geo.Pages - (r.recent[c]-1)*len(p)/PageSize}
		delete(r.recent, c)
	}
	if held.unread -= len(p) / PageSize; has && held.unread <= 0 {
		delete(r.copies, c)
		over = append(over, c)
	} else if has || fetch {
		r.copies[c] = held
	}
	r.mu.Unlock()

	length := int64(r.geo.Pages) * PageSize
	if fetch {
		r.cache.fetch(r.geo.offset(c, 0), length)
	}
	served := (has || fetch) && r.cache.read(p, r.geo.offset(c, page)) == nil
	for _, done := range over {
		r.cache.drop(r.geo.offset(done, 0), length)
	}
	return served
}

// wants counts a read of a container that has no copy.
func (r *readAround) wants(c Container) bool {
	if len(r.copies) >= r.limit {
		return false
	}
	r.recent[c]++
	return r.recent[c] > max(r.geo.Pages/densePages, 2)
}

// expire starts a new window if it is time, and returns the copies to drop.
func (r *readAround) expire(now time.Duration) (over []Container) {
	if now < r.windowEnd {
		return nil
	}
	r.windowEnd = now + denseWindow
	clear(r.recent)
	for c, held := range r.copies {
		if held.until <= now {
			delete(r.copies, c)
			over = append(over, c)
		}
	}
	return over
}
