package reader

import (
	"errors"
	"io"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
)

// This file reads what is cached, and nothing else. It goes past the RAM tier, and tells the policy nothing.

func (f *File) readPieces(pieces []placement.Piece, first block.No, p []byte) error {
	for _, pc := range pieces {
		part := block.Pages(p, int(pc.Block-first), pc.Count)
		if pc.Pages = pc.ReadBuffered(part); pc.Count == 0 {
			continue
		}
		if err := f.readDevice(pc, part); err != nil {
			return err
		}
	}
	return nil
}

// Visit is told of a run of cached blocks. An unreadable dirty block comes alone, with its error.
type Visit func(off int64, p []byte, readErr error) error

// EachCached hands the cached blocks of r to visit, in order, through a buffer of a chunk.
func (f *File) EachCached(r block.Range, buffer []byte, visit Visit) error {
	place := f.r.place
	var pieces []placement.Piece
	// Up to careful, a read has failed, and the blocks go one by one.
	for careful := block.No(0); r.From < r.To; {
		pieces = pieces[:0]
		run := block.Range{From: r.To, To: r.To}
		place.Lock()
		if e, ok := f.blocks.Cached().Next(r.From); ok && e.Block < r.To {
			run = block.Range{From: e.Block, To: e.Block}
			most := block.No(block.Chunk)
			if e.Block < careful {
				most = 1
			}
			for e := range f.blocks.Cached().Within(block.Range{From: e.Block, To: min(r.To, e.Block+most)}) {
				if e.Block != run.To {
					break
				}
				pieces, run.To = append(pieces, place.PieceAt(e)), e.End()
			}
		}
		place.Unlock()
		switch err := f.readPieces(pieces, run.From, buffer); {
		case errors.Is(err, errMoved):
		case err != nil && run.From >= careful:
			careful = run.To
		case run.Len() > 0:
			if err := visit(block.Offset(run.From), block.Pages(buffer, 0, run.Len()), err); err != nil {
				return err
			}
			fallthrough
		default:
			r.From = run.To
		}
	}
	return nil
}

// ReadClean fills p, which is whole blocks, if all of them are cached and clean.
func (f *File) ReadClean(first block.No, p []byte) bool {
	r := block.Range{From: first, To: first + block.No(len(p)/block.Size)}
	var pieces []placement.Piece
	cached := 0
	f.r.place.Lock()
	if !f.blocks.DirtyIn(r) {
		for e := range f.blocks.Cached().Within(r) {
			pieces, cached = append(pieces, f.r.place.PieceAt(e)), cached+int(e.Count)
		}
	}
	f.r.place.Unlock()
	return cached == r.Len() && f.readPieces(pieces, first, p) == nil
}

// Salvage copies every cached block to w, tells gap in order of each range that the cache cannot supply, and returns the file's size.
func (f *File) Salvage(w io.WriterAt, gap func(off, length int64)) (size int64, err error) {
	f.r.place.Lock()
	view := f.source.View()
	f.r.place.Unlock()
	var done int64
	// What is not cached is zeros from Backed on, and only backing knows the rest.
	skipTo := func(off int64) {
		if off = min(off, view.Backed); done < off {
			gap(done, off-done)
		}
	}
	buffer := block.GetChunk()
	defer block.PutChunk(buffer)
	err = f.EachCached(block.All, buffer, func(off int64, p []byte, readErr error) error {
		p = p[:max(min(int64(len(p)), view.Size-off), 0)]
		skipTo(off)
		if done = off + int64(len(p)); readErr != nil {
			gap(off, int64(len(p)))
			return nil
		}
		_, err := w.WriteAt(p, off)
		return err
	})
	if err == nil {
		skipTo(view.Size)
	}
	return view.Size, err
}
