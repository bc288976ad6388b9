package blockcache

import (
	"sync"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file keeps a long cold read in order on backing. The kernel sends its
// requests side by side, and each pair that arrives swapped costs a disk two seeks.

const (
	// Once leadAfter blocks have missed in a row, backing is asked for leadBlocks beyond the furthest request.
	leadAfter  = 4 * chunkBlocks
	leadBlocks = 2 * chunkBlocks
)

// lead follows a file's misses of a whole chunk. Smaller ones are left to backing's own read-ahead.
type lead struct {
	// mu is held while backing is asked, which keeps the order. It is taken before Cache.mu.
	mu     sync.Mutex
	misses stream
	// asked is the end of what backing has been asked for.
	asked blockNo
}

// askAhead precedes the read of a piece from backing.
func (f *File) askAhead(h hdd.Handle, pc piece) {
	if pc.count < chunkBlocks {
		return
	}
	l, end := &f.work.lead, pc.block+chunkBlocks
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.misses.advance(pc.block, end)
	if l.misses.late() > leadBlocks {
		// The reader skips, and what it skips is not worth reading.
		l.misses, before = stream{start: pc.block, next: end, seen: chunkBlocks}, 0
	}
	if before < leadAfter {
		l.asked = l.misses.next
		return
	}
	from, to := max(l.asked, pc.block), min(l.misses.next+leadBlocks, blocksFor(pc.backed))
	f.cache.mu.Lock()
	if cached, ok := f.index.next(from); ok {
		to = min(to, cached.block)
	}
	f.cache.mu.Unlock()
	if from < to {
		h.Prefetch(offsetOf(from), offsetOf(to)-offsetOf(from))
		l.asked = to
	}
}
