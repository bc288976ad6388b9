// Package pattern tells sequential access from the rest. The kernel sends a
// stream's large requests side by side, so they arrive out of order.
//
// Its types are plain values that take no lock, and are ready when zero.
package pattern

import "github.com/hybridfs/hybridfs/blockcache/internal/block"

const (
	// largeBlocks is the least request that may continue a sequence from a distance, and reorderBlocks that distance.
	largeBlocks   = 16
	reorderBlocks = 4096
	// maxStrays is how many small requests in a row end a stream.
	maxStrays = 32
)

// Run gives the policy the length of the run that an access belongs to.
type Run struct {
	next block.No
	run  uint64
}

// Advance returns how many blocks were accessed in sequence before these.
func (s *Run) Advance(first block.No, count int) uint64 {
	continues := first == s.next || first+1 == s.next && count > 1 ||
		count >= largeBlocks && s.run > 0 && first+reorderBlocks >= s.next && first <= s.next+reorderBlocks
	if !continues {
		s.run = 0
	}
	before := s.run
	s.next, s.run = first+block.No(count), s.run+uint64(count)
	return before
}

// Stream finds the writes that bypass the log, and the misses to read ahead of. Unlike a Run
// it outlasts a request that is very late, and ends where the same blocks come over and over.
type Stream struct {
	// Of the blocks from start up to next, seen have come and the rest are late.
	start, next, seen block.No
	strays            uint8
}

// Next is the end of the furthest request.
func (s *Stream) Next() block.No { return s.next }

// Late counts the blocks before Next that have not come.
func (s *Stream) Late() block.No { return s.next - s.start - s.seen }

// Advance returns how many blocks of the stream came before these.
func (s *Stream) Advance(first, end block.No) block.No {
	// An append rewrites the last block, which was not full.
	if first+1 == s.next && s.seen > 0 {
		if first++; first == end {
			return s.seen
		}
	}
	count, late := end-first, s.Late()
	switch {
	case first == s.next, first > s.next && first <= s.next+reorderBlocks && count >= largeBlocks && s.seen > 0:
		s.next = end
	case first >= s.start && first < s.next && count >= largeBlocks && count <= late+1:
		count = min(count, late)
	case count < largeBlocks && s.seen >= largeBlocks && s.strays < maxStrays:
		s.strays++
		return 0
	default:
		*s = Stream{start: first, next: end}
	}
	s.seen, s.strays = s.seen+count, 0
	return s.seen - count
}
