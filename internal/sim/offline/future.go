// Package offline holds the cache policies that know the future, after Cheng et
// al., "Erasing Belady's Limitations" (USENIX ATC 2016), sections 3 and 4. They
// bound what an online policy can reach.
//
// A run has three stages. Annotate finds each access's next reference. A plan
// then settles what is resident when, by Belady's rule. A Replay lays that plan
// out on a flashdev.Device, where the erasures are counted. No stage after the
// first needs an index: a resident block is named by the position in the trace
// at which something next happens to it.
//
// A Future is read-only and may be shared. A Replay serves one goroutine.
package offline

import (
	"context"
	"fmt"
	"maps"
	"math"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
	"github.com/hybridfs/hybridfs/policy"
)

// position counts the block accesses of a trace from 0.
type position uint32

const never = position(math.MaxUint32)

// Future tells, for each access of a trace, when its block is accessed next.
type Future struct {
	next []position
	// reads marks the reads. The other accesses bring their own data: writes, and warming.
	reads bitmap
}

// touchesBlocks reports whether a request takes up positions.
func touchesBlocks(r trace.Request) bool { return r.IsAccess() || r.Op == blockcache.OpWarm }

// Annotate links the accesses of a trace. A truncation, a discard or a deletion cuts the links across it.
func Annotate(ctx context.Context, spool *trace.Spool) (*Future, error) {
	total := spool.Accesses + spool.WarmedBlocks
	if total >= uint64(never) {
		return nil, fmt.Errorf("the offline policies take at most %d accesses, and the trace has %d", never-1, total)
	}
	f := &Future{next: make([]position, 0, total), reads: newBitmap(int(total))}
	files := map[policy.FileID]*history{}
	err := spool.Each(ctx, func(r trace.Request) error {
		h := files[r.File]
		if h == nil && touchesBlocks(r) {
			h = &history{last: map[policy.BlockNo]position{}}
			files[r.File] = h
		}
		firstWhole := policy.BlockNo((uint64(r.Offset) + trace.BlockSize - 1) / trace.BlockSize)
		switch {
		case h == nil:
		case touchesBlocks(r):
			f.link(h, r)
		case r.Op == blockcache.OpDelete:
			delete(files, r.File)
		case r.Op == blockcache.OpTruncate:
			h.forget(firstWhole, h.end)
			h.end = min(h.end, firstWhole)
		case r.Op == blockcache.OpDiscard:
			h.forget(firstWhole, min(h.end, policy.BlockNo((r.Offset+r.Length)/trace.BlockSize)))
		}
		return nil
	})
	return f, err
}

func (f *Future) link(h *history, r trace.Request) {
	first, end := r.Blocks()
	h.end = max(h.end, end)
	for block := first; block < end; block++ {
		now := position(len(f.next))
		if before, seen := h.last[block]; seen {
			f.next[before] = now
		}
		h.last[block] = now
		f.next = append(f.next, never)
		if r.Op == blockcache.OpRead {
			f.reads.set(now)
		}
	}
}

// ReplayBytes estimates the peak memory of one replay.
func (f *Future) ReplayBytes() int64 {
	const perAccess = 10 // a plan, the slots, and a few bitmaps
	return perAccess * int64(len(f.next))
}

// history holds the latest access to each block of a file.
type history struct {
	last map[policy.BlockNo]position
	end  policy.BlockNo // no block lies at or past it
}

func (h *history) forget(first, end policy.BlockNo) {
	if first < end && end-first > policy.BlockNo(len(h.last)) {
		maps.DeleteFunc(h.last, func(b policy.BlockNo, _ position) bool { return first <= b && b < end })
		return
	}
	for block := first; block < end; block++ {
		delete(h.last, block)
	}
}
