package writeback

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/hdd"
)

// Reader reads an open file. It takes no lock.
func (f *File) Reader() *reader.File { return &f.open.reader }

// Manager is the file's. It takes no lock.
func (f *File) Manager() *Manager { return f.m }

// Blocks is the file in the placement. It takes no lock.
func (f *File) Blocks() *placement.File { return &f.blocks }

// Status is a file at one moment. See blockcache.FileStatus.
type Status struct {
	ID                                            format.ID
	Size                                          int64
	Known                                         hdd.Attr
	Pending, HoldsData, Unsaved, Unsynced, Pinned bool
	Gone                                          bool
}

// Status returns the file's state.
func (f *File) Status() Status {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	base, w := f.state.Base, f.open
	return Status{
		ID: f.blocks.ID(), Size: f.state.Size, Known: hdd.Attr{Size: base.Size, Mtime: base.Mtime, Ctime: base.Ctime},
		Pending:   !f.orphaned && w != nil && (f.needsRound() || w.direct.distrusted || w.writes.absorbed && w.commits.last > f.m.log.Durable()),
		HoldsData: f.holdsData(), Unsaved: f.unsaved(), Unsynced: f.state.Is(format.Writing) && !f.orphaned, Pinned: f.blocks.Pinned(),
		Gone: w != nil && (w.stale || w.deserted),
	}
}

// Counters are a file's figures. See blockcache.Counters.
type Counters struct {
	CachedBytes, DirtyBytes             uint64
	ReadHits, ReadMisses                uint64
	FlashWriteBytes                     uint64
	BackingReadBytes, BackingWriteBytes uint64
	Barriers                            uint64
}

// Counters returns the figures of an open file.
func (f *File) Counters() Counters {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	size := f.state.Size
	bytesOf := func(blocks int, x *extent.Index) uint64 {
		total := uint64(blocks) * block.Size
		if x.Get(block.At(size)) != extent.None {
			total -= uint64(block.Size - size%block.Size)
		}
		return total
	}
	hits, stored := f.blocks.Counts()
	return Counters{bytesOf(f.blocks.Len(), f.blocks.Cached()), bytesOf(f.blocks.DirtyLen(), f.blocks.Dirty()),
		hits, f.read.Misses, stored * block.Size, f.read.BackingBytes, f.backingBytes, f.barriers}
}

// Overlay returns attr as the application must see it, and the generation that Edits gives.
func (f *File) Overlay(attr hdd.Attr) (shown hdd.Attr, generation uint64) {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	const perBlock = block.Size / 512
	s := &f.state
	if s.Is(format.Cut) {
		attr.Sectors = min(attr.Sectors, int64(block.Count(s.Backed))*perBlock)
	}
	attr.Sectors = min(attr.Sectors+int64(f.blocks.DirtyLen())*perBlock, max(attr.Sectors, int64(block.Count(s.Size))*perBlock))
	attr.Size, attr.Mtime = s.Size, s.Mtime
	if changedAt := f.open.writes.changedAt; evidence.Later(changedAt, attr.Ctime) {
		attr.Ctime = changedAt
	}
	generation, _ = f.Edits()
	return attr, generation
}

// AtRest returns backing's size and mtime, if they are durable and no round can be changing them.
func (f *File) AtRest() (attr hdd.Attr, ok bool) {
	if !f.open.flushing.TryLock() {
		return attr, false
	}
	defer f.open.flushing.Unlock()
	f.m.place.Lock()
	defer f.m.place.Unlock()
	return hdd.Attr{Size: f.state.Base.Size, Mtime: f.state.Base.Mtime}, !f.state.Is(format.Writing) && (f.orphaned || !f.needsRound())
}
