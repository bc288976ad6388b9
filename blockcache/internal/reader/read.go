package reader

import (
	"cmp"
	"errors"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/ramtier"
)

// purpose says why blocks are read.
type purpose uint8

const (
	// forProgram counts, tells the policy, and fills.
	forProgram purpose = iota
	// forWarming fills without asking, and reads nothing that is cached.
	forWarming
	// forNeighbours is forWarming on behalf of a miss: it is not recorded, and waits for no room.
	forNeighbours
	// forEngine leaves no trace.
	forEngine
	// forRetry is forEngine for blocks that were counted as hits. What comes from backing is a miss after all.
	forRetry
)

// Read fills p from off on. It is short only at the end of the file.
func (f *File) Read(p []byte, off int64) (int, error) {
	done := 0
	for done < len(p) {
		at, rest := off+int64(done), p[done:]
		skip := int(at % block.Size)
		n := min(len(rest), block.ChunkBytes-skip)
		var size int64
		var err error
		if skip == 0 && n%block.Size == 0 {
			size, err = f.readChunk(block.At(at), rest[:n])
		} else {
			buffer := block.GetChunk()
			size, err = f.readChunk(block.At(at), buffer[:block.Count(int64(skip+n))*block.Size])
			copy(rest[:n], buffer[skip:])
			block.PutChunk(buffer)
		}
		if err != nil {
			return 0, err
		}
		if size-at <= int64(n) {
			return done + int(max(size-at, 0)), nil
		}
		done += n
	}
	return done, nil
}

// Peek is Read for whole blocks that the engine needs itself. It counts nothing, and caches nothing.
func (f *File) Peek(first block.No, p []byte) error {
	_, err := f.readQuietly(first, p)
	return err
}

func (f *File) readQuietly(first block.No, p []byte) (int64, error) {
	for {
		if size, err := f.readPlanned(first, p, forEngine); !errors.Is(err, ErrChanged) {
			return size, err
		}
	}
}

// Warm brings a chunk into the cache, past the policy's admission filter. buffer is scratch space of that size.
func (f *File) Warm(first block.No, buffer []byte) error {
	for {
		if _, err := f.readPlanned(first, buffer, forWarming); !errors.Is(err, ErrChanged) {
			return err
		}
	}
}

// readChunk fills p, which is whole blocks, and returns the file's size. Blocks past the end are left as they are.
func (f *File) readChunk(first block.No, p []byte) (_ int64, err error) {
	var few [4]placement.Piece
	pieces, size, hit := f.r.place.Hit(f.blocks, block.Range{From: first, To: first + block.No(len(p)/block.Size)}, few[:0])
	if !hit {
		size, err = f.readPlanned(first, p, forProgram)
	}
	for i := 0; i < len(pieces) && err == nil; i++ {
		err = f.readCached(pieces[i], block.Pages(p, int(pieces[i].Block-first), pieces[i].Count), size, forProgram)
	}
	if errors.Is(err, ErrChanged) {
		return f.readQuietly(first, p)
	}
	return size, err
}

// step is a run of blocks to read from flash or, without a container, from backing.
type step = placement.Piece

// readPlanned is readChunk for blocks that may not be cached.
func (f *File) readPlanned(first block.No, p []byte, why purpose) (int64, error) {
	var few [4]step
	f.r.place.Lock()
	view := f.source.View()
	if view.Err != nil {
		f.r.place.Unlock()
		return 0, view.Err
	}
	r := block.Range{From: first, To: max(first, min(first+block.No(len(p)/block.Size), block.Count(view.Size)))}
	steps := f.plan(few[:0], r, view, why)
	f.r.place.Unlock()
	var neighbours []block.Range
	done := 0
	for _, s := range steps {
		at := int(s.Block - first)
		clear(block.Pages(p, done, at-done))
		part := block.Pages(p, at, s.Count)
		var err error
		if done = at + s.Count; s.Container == nil {
			err = f.fetch(block.Range{From: s.Block, To: s.Block + block.No(s.Count)}, view, part, why, &neighbours)
		} else {
			err = f.readCached(s, part, view.Size, why)
		}
		if err != nil {
			return 0, err
		}
	}
	clear(block.Pages(p, done, r.Len()-done))
	f.fetchNeighbours(neighbours)
	return view.Size, nil
}

// plan lists the steps for r, in order. What they leave out is zeros. It needs the lock.
func (f *File) plan(steps []step, r block.Range, view View, why purpose) []step {
	for b := r.From; b < r.To; {
		e, ok := f.blocks.Cached().Next(b)
		if ok && e.Block == b {
			e.Count = uint32(min(e.End(), r.To) - b)
			if why != forWarming && why != forNeighbours {
				steps = append(steps, f.r.place.PieceAt(e))
			}
			if why == forProgram {
				f.r.place.CountHit(f.blocks, e.Range(), view.Size)
			}
			b = e.End()
			continue
		}
		gapEnd := r.To
		if ok {
			gapEnd = min(gapEnd, e.Block)
		}
		if stop := min(gapEnd, block.Count(view.Backed)); stop > b {
			steps = append(steps, step{Block: b, Pages: flashlog.Pages{Count: int(stop - b)}})
		}
		b = gapEnd
	}
	return steps
}

// readCached reads a piece of a file of that size through the RAM tier, or from wherever its blocks have moved to.
func (f *File) readCached(pc placement.Piece, p []byte, size int64, why purpose) error {
	rest := pc.ReadBuffered(p)
	if rest.Count == 0 {
		return nil
	}
	err := f.r.ram.Read(ramtier.Page{Slot: pc.Slot(), Use: pc.Use()}, rest.Count, p, func(skip, count int) error {
		return f.readDevice(placement.Piece{Block: pc.Block + block.No(skip), Pages: rest.Part(skip, count)}, block.Pages(p, skip, count))
	})
	if !errors.Is(err, errMoved) {
		return err
	}
	again := forEngine
	if why == forProgram || why == forRetry {
		again = forRetry
	}
	// What was read may be another file's blocks, and this one may end before them by now.
	p = block.Pages(p, 0, rest.Count)
	clear(p)
	now, err := f.readPlanned(pc.Block, p, again)
	if err == nil && now != size {
		return ErrChanged
	}
	return err
}

// readDevice reads and verifies a piece. It returns errMoved if a new plan will do better.
func (f *File) readDevice(pc placement.Piece, p []byte) error {
	faults := f.r.flash.ReadPages(pc.Pages, p)
	if pc.Reused() {
		return errMoved
	}
	var result error
	for _, fault := range faults {
		f.r.place.Lock()
		lost := f.r.place.Fault(f.blocks, pc, fault)
		f.r.place.Unlock()
		if result = cmp.Or(result, errMoved); lost {
			result = ErrDirtyLost
			f.reportLoss(pc.Block+block.No(fault.Index), fault.Err)
		}
	}
	return result
}

func (f *File) reportLoss(b block.No, readErr error) {
	if f.reportedLoss.Swap(true) {
		return
	}
	if name, ok := f.source.Name(); ok {
		f.r.logger.Error("a block that was not yet written back is unreadable on the SSD",
			"file", name, "offset", block.Offset(b), "error", errors.Join(format.ErrCorrupt, readErr))
	}
}
