package placement

import (
	"slices"
	"sync/atomic"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/pattern"
	"github.com/hybridfs/hybridfs/policy"
)

const (
	// The policy hears of hits once a file has a multiple of batchHits, or as many files have any.
	batchHits = 64
	// While the lock is busy a batch grows to maxBatchHits. The hits after those are only counted.
	maxBatchHits = 16 * batchHits
)

// Piece is cached blocks from Block on, and their pages.
type Piece struct {
	Block block.No
	flashlog.Pages
}

// PieceAt returns the piece for an extent of a file's index.
func (p *Placement) PieceAt(e extent.Extent) Piece { return Piece{e.Block, p.log.Space.PagesAt(e)} }

// hit is a read of cached blocks of a file that had that size.
type hit struct {
	blocks block.Range
	size   int64
}

// hitBatch is a file's hits that the policy has not heard of. The file's own lock guards it.
type hitBatch struct {
	file    *File
	reads   *pattern.Run
	hits    []hit
	unheard uint64
	// next links the batches that are not empty.
	next *hitBatch
}

// hitQueue is those batches, newest first.
type hitQueue struct {
	// The padding keeps hits on other cores off the cache lines that the lock's holder writes.
	_       [64]byte
	newest  atomic.Pointer[hitBatch]
	waiting atomic.Int32
	_       [64]byte

	// The rest is scratch space for the lock's holder.
	batches []*hitBatch
	hits    []hit
}

func (q *hitQueue) push(b *hitBatch) (waiting int32) {
	for b.next = q.newest.Load(); !q.newest.CompareAndSwap(b.next, b); {
		b.next = q.newest.Load()
	}
	return q.waiting.Add(1)
}

// Hidden is the size of a file that takes no hits.
const Hidden = -1

// Show keeps hits off an active file until the transaction ends. From then on they see that size.
// It precedes every change to the file's content, so that no hit finds one half made.
func (p *Placement) Show(f *File, size int64) {
	a := f.active
	if a.toShow = size; a.hiding {
		return
	}
	a.hiding, p.hiding = true, append(p.hiding, a)
	f.mu.Lock()
	a.shown = Hidden
	f.mu.Unlock()
}

func (p *Placement) reveal() {
	for _, a := range p.hiding {
		f := a.batch.file
		f.mu.Lock()
		a.shown, a.hiding = a.toShow, false
		f.mu.Unlock()
	}
	clear(p.hiding)
	p.hiding = p.hiding[:0]
}

// Shown is the size that Show was last given.
func (f *File) Shown() int64 { return f.active.toShow }

// Hit appends the pieces of a range of an active file, up to the file's end, and counts a read of them. If a
// block is not cached or the file is hidden, it does nothing and returns false. The caller must not hold the lock.
func (p *Placement) Hit(f *File, r block.Range, pieces []Piece) (_ []Piece, size int64, ok bool) {
	batch := &f.active.batch
	f.mu.Lock()
	size = f.active.shown
	if r.To = min(r.To, block.Count(max(size, 0))); r.From >= r.To {
		f.mu.Unlock()
		return pieces, size, size != Hidden
	}
	for b := r.From; b < r.To; {
		e, ok := f.index.Peek(b)
		if !ok {
			f.mu.Unlock()
			return nil, 0, false
		}
		e.Count = uint32(min(e.End(), r.To) - b)
		pieces, b = append(pieces, p.PieceAt(e)), e.End()
	}
	if len(batch.hits) < maxBatchHits {
		batch.hits = append(batch.hits, hit{r, size})
	} else {
		batch.unheard += uint64(r.Len())
	}
	full := len(batch.hits)%batchHits == 0 || len(batch.hits) == 1 && p.hits.push(batch) >= batchHits
	f.mu.Unlock()
	if p.cfg.Events != nil {
		p.log.Lock()
	} else if !full || !p.log.TryLock() {
		return pieces, size, true
	}
	p.hearHits()
	p.Unlock()
	return pieces, size, true
}

// hearHits empties the batches, in the order of their first hits.
func (p *Placement) hearHits() {
	q := &p.hits
	if q.newest.Load() == nil {
		return
	}
	for b := q.newest.Swap(nil); b != nil; b = b.next {
		q.batches = append(q.batches, b)
	}
	q.waiting.Add(-int32(len(q.batches)))
	for _, b := range slices.Backward(q.batches) {
		f := b.file
		f.mu.Lock()
		unheard := b.unheard
		q.hits, b.hits, b.unheard, b.next = append(q.hits[:0], b.hits...), b.hits[:0], 0, nil
		f.mu.Unlock()
		f.hits, p.totals.Hits = f.hits+unheard, p.totals.Hits+unheard
		for _, h := range q.hits {
			p.hear(f, h, b.reads)
		}
	}
	clear(q.batches)
	q.batches = q.batches[:0]
}

// CountHit is Hit for a caller that holds the lock, and has found the blocks itself.
func (p *Placement) CountHit(f *File, r block.Range, size int64) {
	p.hear(f, hit{r, size}, &f.active.reads)
}

// hear passes over the blocks that have left since they were read.
func (p *Placement) hear(f *File, h hit, reads *pattern.Run) {
	count := uint64(h.blocks.Len())
	f.hits, p.totals.Hits = f.hits+count, p.totals.Hits+count
	p.cfg.Events.Record(event.Over(event.Read, f.id, h.blocks, h.size))
	run := reads.Advance(h.blocks.From, h.blocks.Len())
	for b := h.blocks.From; b < h.blocks.To; b, run = b+1, run+1 {
		if s := f.index.Get(b); s != extent.None {
			p.Touch(f, f.Request(b, false, run), s)
		}
	}
}

// UncountHits takes back hits whose blocks had to come from backing after all.
func (p *Placement) UncountHits(f *File, count uint64) {
	f.hits, p.totals.Hits = f.hits-min(count, f.hits), p.totals.Hits-min(count, p.totals.Hits)
}

// Touch tells the policy of a read of the cached block in that slot, and counts nothing.
func (p *Placement) Touch(f *File, req policy.Request, s extent.Slot) {
	switch k, page := p.log.Space.Locate(s); {
	case p.kept.of(k).Has(page):
		req.At = place(k, page)
		p.policy.Hit(req)
	case !f.pinned && p.policy.Miss(req):
		p.adopt(req.Key, k, page)
	}
	p.sealRequested()
}
