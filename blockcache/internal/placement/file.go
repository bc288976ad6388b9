package placement

import (
	"fmt"
	"iter"
	"maps"
	"sync"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/pattern"
	"github.com/hybridfs/hybridfs/policy"
)

// Owner hears, under the lock, of what happens to a file's blocks.
type Owner interface {
	// Stored follows each new block. overtakes is set if it replaces one that a write-back under way covers.
	Stored(b block.No, overtakes bool)
	// Emptied follows the loss of the last block.
	Emptied()
}

// File is the blocks of one file. Its methods need the placement's lock, but for ID.
type File struct {
	id    policy.FileID
	owner Owner
	// mu is for hits. A change to index needs it and the placement's lock, and a look needs either.
	mu          sync.Mutex
	index       extent.Index
	live, dirty uint32
	pinned      bool
	// active exists while the file is open or has dirty blocks.
	active       *active
	hits, stored uint64
}

// active is the state of a file that is in use.
type active struct {
	dirty extent.Index
	reads pattern.Run
	batch hitBatch
	// shown is the size that hits see, under the file's own lock. While hiding, it is Hidden, and toShow is what it will be.
	shown, toShow int64
	hiding        bool
}

// Add enters an empty file.
func (p *Placement) Add(f *File, id policy.FileID, owner Owner) {
	f.id, f.owner = id, owner
	p.files[id] = f
}

// Forget drops a file that has no blocks.
func (p *Placement) Forget(f *File) {
	delete(p.files, f.id)
	p.last = nil
}

// File returns the file that has the id, or nil.
func (p *Placement) File(id policy.FileID) *File {
	if p.last == nil || p.last.id != id {
		p.last = p.files[id]
	}
	return p.last
}

// Files yields every file, in no order, and FileCount counts them.
func (p *Placement) Files() iter.Seq[*File] { return maps.Values(p.files) }
func (p *Placement) FileCount() int         { return len(p.files) }

// Activate precedes reads and dirty blocks.
func (f *File) Activate() {
	if f.active == nil {
		f.active = &active{shown: Hidden}
		f.active.batch.file, f.active.batch.reads = f, &f.active.reads
	}
}

// Deactivate frees what Activate took. No block may be dirty, and no read under way.
func (f *File) Deactivate() { f.active = nil }

func (f *File) ID() policy.FileID { return f.id }
func (f *File) Owner() Owner      { return f.owner }

// Pinned reports whether the file's blocks are exempt from eviction.
func (f *File) Pinned() bool { return f.pinned }

// Len counts the cached blocks, and DirtyLen the dirty ones among them.
func (f *File) Len() int      { return int(f.live) }
func (f *File) DirtyLen() int { return int(f.dirty) }

// Counts returns the blocks that were hit, and stored, in this mount.
func (f *File) Counts() (hits, stored uint64) { return f.hits, f.stored }

// Cached is the file's index, and Dirty that of an active file's dirty blocks. Both are for reading.
func (f *File) Cached() *extent.Index { return &f.index }
func (f *File) Dirty() *extent.Index  { return &f.active.dirty }

// Has reports whether a block is cached.
func (f *File) Has(b block.No) bool { return f.index.Get(b) != extent.None }

// DirtyIn reports whether any block of the range is dirty.
func (f *File) DirtyIn(r block.Range) bool {
	if f.dirty == 0 {
		return false
	}
	e, ok := f.active.dirty.Next(r.From)
	return ok && e.Block < r.To
}

// Reading tells of a read of an active file, and returns how many blocks were read in sequence before it.
func (f *File) Reading(r block.Range) uint64 { return f.active.reads.Advance(r.From, r.Len()) }

// Request is an access to a block, after so many in sequence.
func (f *File) Request(b block.No, write bool, run uint64) policy.Request {
	return policy.Request{Key: policy.Key{File: f.id, Block: b}, Write: write, Run: run}
}

func (f *File) remap(b block.No, from, to extent.Slot) {
	f.mu.Lock()
	replaced := f.index.Replace(b, from, to)
	f.mu.Unlock()
	if !replaced {
		panic(fmt.Sprintf("block %d of file %d is not in slot %d", b, f.id, from))
	}
}
