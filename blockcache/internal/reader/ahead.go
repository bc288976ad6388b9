package reader

import (
	"sync"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/pattern"
	"github.com/hybridfs/hybridfs/hdd"
)

// Once aheadAfter blocks have missed in a row, backing is asked for aheadBlocks beyond the furthest request.
const (
	aheadAfter  = 4 * block.Chunk
	aheadBlocks = 2 * block.Chunk
)

// readAhead keeps a long cold read in order on backing. The kernel sends its requests side by side, and each pair that
// arrives swapped costs a disk two seeks. It follows the misses of a whole chunk, and leaves smaller ones to backing.
type readAhead struct {
	// mu is held while backing is asked, which keeps the order.
	mu     sync.Mutex
	misses pattern.Stream
	// asked is the end of what backing has been asked for.
	asked block.No
}

// readAhead precedes the read of r from backing.
func (f *File) readAhead(h hdd.Handle, r block.Range, backed int64) {
	if r.Len() < block.Chunk {
		return
	}
	a := &f.ahead
	a.mu.Lock()
	defer a.mu.Unlock()
	before := a.misses.Advance(r.From, r.To)
	if a.misses.Late() > aheadBlocks {
		// The reader skips, and what it skips is not worth reading.
		a.misses = pattern.Stream{}
		before = a.misses.Advance(r.From, r.To)
	}
	if before < aheadAfter {
		a.asked = a.misses.Next()
		return
	}
	from, to := max(a.asked, r.From), min(a.misses.Next()+aheadBlocks, block.Count(backed))
	f.r.place.Lock()
	if cached, ok := f.blocks.Cached().Next(from); ok {
		to = min(to, cached.Block)
	}
	f.r.place.Unlock()
	if from < to {
		h.Prefetch(block.Offset(from), block.Offset(to)-block.Offset(from))
		a.asked = to
	}
}
