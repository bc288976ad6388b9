package writeback

import (
	"context"
	"io"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
)

// This file lets the user say what is cached.

// Warm brings the file's data into the cache, past the policy's admission filter.
func (f *File) Warm(ctx context.Context, progress func(bytes int64)) error {
	buffer := block.GetChunk()
	defer block.PutChunk(buffer)
	for off := int64(0); ctx.Err() == nil; {
		f.m.place.Lock()
		backed, whole, failure := f.state.Backed, block.No(f.blocks.Len()) >= block.Count(f.state.Size), f.m.log.Err()
		f.m.place.Unlock()
		if whole {
			progress(max(backed-off, 0))
			return nil
		}
		if off >= backed || failure != nil {
			return failure
		}
		if off > 0 {
			// Holes take no disk time, so they are not worth flash.
			data, err := f.findInBacking(off, unix.SEEK_DATA, backed)
			if err != nil {
				return err
			}
			data = min(data, backed) / block.Size * block.Size
			progress(max(data-off, 0))
			off = max(off, data)
		}
		if err := f.open.reader.Warm(block.At(off), buffer); err != nil {
			return err
		}
		progress(min(backed-off, block.ChunkBytes))
		off += min(backed-off, block.ChunkBytes)
	}
	return ctx.Err()
}

// Salvage is the reader's, on a file that need not be open.
func (f *File) Salvage(w io.WriterAt, gap func(off, length int64)) (size int64, err error) {
	f.m.place.Lock()
	f.users++
	open := f.activate()
	f.m.place.Unlock()
	defer f.Close()
	return open.reader.Salvage(w, gap)
}

// Evict drops the file's clean blocks, unless it is pinned.
func (f *File) Evict() {
	f.m.place.Lock()
	pinned := f.blocks.Pinned()
	if !pinned {
		f.record(event.Discard, 0, f.state.Size)
	}
	f.m.place.Unlock()
	if !pinned {
		f.dropClean(block.All)
	}
}

// Drop takes a range out of the cache, dirty or not, and does nothing about the file's size or backing.
func (f *File) Drop(r block.Range) {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	f.m.place.Remove(&f.blocks, r)
	f.changed()
	f.m.place.Fit()
}

// dropClean removes the clean blocks of r in steps, so that others get the lock in between.
func (f *File) dropClean(r block.Range) {
	const step = 4096
	place := f.m.place
	for r.From < r.To {
		place.Lock()
		e, ok := f.blocks.Cached().Next(r.From)
		if r.From = r.To; ok && e.Block < r.To {
			r.From = e.Block + min(r.To-e.Block, step)
			place.RemoveClean(&f.blocks, block.Range{From: e.Block, To: r.From})
			place.Fit()
		}
		place.Unlock()
	}
}
