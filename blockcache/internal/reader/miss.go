package reader

import (
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/hdd"
)

// fetch reads blocks from backing, as planned under view, and offers them to the cache. It adds to neighbours what the placement wants along with them.
func (f *File) fetch(r block.Range, view View, p []byte, why purpose, neighbours *[]block.Range) error {
	miss := f.r.misses.begin()
	defer f.r.misses.end(miss)
	return f.source.ReadBacking(func(h hdd.Handle) error {
		f.readAhead(h, r, view.Backed)
		off := block.Offset(r.From)
		want := int(min(int64(len(p)), view.Backed-off))
		got, err := h.ReadAt(p[:want], off)
		if err != nil {
			return err
		}
		clear(p[got:])
		fetched := fetched{blocks: r, data: p, version: view.Version, whole: got == want}
		fills := why != forEngine && why != forRetry
		if fills {
			f.r.flash.Sums(&fetched.sums, p)
		}
		fetched.overtaken = f.r.misses.end(miss)
		f.r.place.Lock()
		f.count(Counters{BackingBytes: uint64(got)})
		if why == forRetry {
			f.r.place.UncountHits(f.blocks, uint64(r.Len()))
		}
		if why == forRetry || why == forProgram {
			f.count(Counters{Misses: uint64(r.Len())})
		}
		stored := fills && f.fill(&fetched, why)
		if why == forProgram {
			*neighbours = append(*neighbours, f.r.place.Neighbours(f.blocks, r)...)
		}
		now := f.source.View()
		f.r.place.Unlock()
		// A short read means that the file was cut. If we did that, the zeros must not pass for its content.
		if got < want && (now.Version != view.Version || now.Changing) && why != forWarming && why != forNeighbours {
			return ErrChanged
		}
		if stored {
			h.DropPages(off, int64(len(p)))
		}
		return nil
	})
}

// fetched is what a miss has brought.
type fetched struct {
	blocks    block.Range
	data      []byte
	sums      [block.Chunk]uint32
	version   uint64
	overtaken uint32
	whole     bool
}

// fill offers the blocks to the placement, and reports whether any was taken. It needs the lock.
//
// It races with writes:
//  1. A write to the log leaves its block in the index, so the fill skips it.
//  2. That block can leave the index only once it is clean, and turning clean changes the version.
//  3. A change made straight in backing changes the version both before and after.
func (f *File) fill(got *fetched, why purpose) (stored bool) {
	place, r, id := f.r.place, got.blocks, f.blocks.ID()
	how, op, run := placement.Always, event.Warm, uint64(0)
	if why == forProgram {
		how, op, run = placement.IfWanted, event.Read, f.blocks.Reading(r)
	}
	for i := range r.Len() {
		b := r.From + block.No(i)
		if why == forWarming {
			_ = place.AwaitRoom() // a failure leaves no room
		}
		// Finding room may let go of the lock, so the view comes after it.
		room := place.RoomToFill(b)
		if view := f.source.View(); !room || !got.whole || view.Version != got.version || !view.Fillable {
			if place.DropFills(r.Len() - i); why == forProgram {
				f.r.events.Record(event.Over(event.NoRoom, id, block.Range{From: b, To: r.To}, view.Size))
			}
			break
		}
		req := f.blocks.Request(b, false, run+uint64(i))
		req.Overtaken = got.overtaken
		if !f.blocks.Has(b) && place.Store(f.blocks, req, block.Page(got.data, i), got.sums[i], how) {
			stored = true
		}
	}
	if why != forNeighbours {
		f.r.events.Record(event.Over(op, id, r, f.source.View().Size))
	}
	place.Fit()
	return stored
}

func (f *File) fetchNeighbours(ranges []block.Range) {
	if len(ranges) == 0 {
		return
	}
	buffer := block.GetChunk()
	defer block.PutChunk(buffer)
	for _, r := range slices.Compact(ranges) {
		for b := r.From; b < r.To; b += block.Chunk {
			// The reader has its bytes. Whoever wants these will get the error.
			_, _ = f.readPlanned(b, block.Pages(buffer, 0, int(min(r.To-b, block.Chunk))), forNeighbours)
		}
	}
}
