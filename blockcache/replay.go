package blockcache

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// unknownSize is the size of a file of which a trace says nothing.
const unknownSize = math.MaxInt64 / blockSize * blockSize

// Replay drives the engine with events instead of bytes. It is not safe for concurrent use.
//
// It has no timers: the log commits when a barrier, reclaim or an OpCommit asks
// for it, and dirty data is written back under pressure or at an OpWriteBack.
// Its wall clock is Config.Clock.
type Replay struct {
	cache *Cache
	disk  func(write bool, file policy.FileID, off, length int64)
	files map[policy.FileID]*File
	last  *File
	// lastID is the trace's name for last.
	lastID policy.FileID
	zeros  []byte
	// rounds holds the write-backs that a followed mount has begun and not finished.
	rounds map[*File]*job
	// victim is chosen and not yet emptied.
	victim *container
}

// NewReplay makes an empty cache on a device that stores no bytes. disk is told of each I/O to backing, and may be nil.
func NewReplay(cfg Config, layout Layout, disk func(write bool, file policy.FileID, off, length int64)) (*Replay, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if err := layout.validate(); err != nil {
		return nil, err
	}
	if cfg.Clock == nil {
		cfg.Clock = new(flashdev.VirtualClock)
	}
	if disk == nil {
		disk = func(bool, policy.FileID, int64, int64) {}
	}
	start, clock := time.Unix(0, 0), cfg.Clock
	cfg.Manual, cfg.Now = true, func() time.Time { return start.Add(clock.Now()) }
	c := newCache(nil, layout, cfg)
	c.disk, c.open, c.judged, c.resumed = replayDisk{}, 1, true, true
	c.prime()
	return &Replay{cache: c, disk: disk, files: map[policy.FileID]*File{}, zeros: make([]byte, chunkBytes)}, nil
}

// Device is the modelled SSD.
func (r *Replay) Device() *flashdev.Device { return r.cache.dev }

// Stats returns the figures so far.
func (r *Replay) Stats() Stats { return r.cache.Stats() }

// Finish writes back what is dirty, and commits.
func (r *Replay) Finish() error {
	c := r.cache
	for _, f := range slices.SortedFunc(maps.Keys(r.rounds), func(a, b *File) int { return cmp.Compare(a.id, b.id) }) {
		if err := r.endRound(f); err != nil {
			return err
		}
	}
	c.following = false
	if err := c.Drain(context.Background(), nil, nil); err != nil {
		return err
	}
	return c.commitThrough(c.latest())
}

func (r *Replay) file(id policy.FileID) *File {
	if r.last != nil && r.lastID == id {
		return r.last
	}
	f := r.files[id]
	if f == nil {
		backing := &replayFile{replay: r, id: id}
		attr, _ := backing.Stat()
		f = r.cache.Open(hdd.Identity{Inode: uint64(id)}, attr, replayBacking{backing})
		r.files[id] = f
	}
	r.last, r.lastID = f, id
	return f
}

// Apply plays one event. A read or write covers every block from its first byte to its last.
func (r *Replay) Apply(e Event) error {
	c := r.cache
	if e.Offset < 0 || e.Length < 0 || e.Offset > unknownSize-e.Length {
		return fmt.Errorf("a request of %d bytes at offset %d lies outside any file", e.Length, e.Offset)
	}
	if e.Op == OpNoRoom {
		c.refused = extent{block: blockOf(e.Offset), count: uint32(min(e.Length, chunkBytes) / blockSize)}
		return nil
	}
	err := r.play(e)
	if c.refused = (extent{}); err != nil {
		return err
	}
	if len(c.evictedBuckets) > 0 {
		if err := c.writeBackBuckets(); err != nil {
			return err
		}
	}
	if c.dirtyBlocks > 0 && c.underPressure() && !c.following {
		if _, err := c.writeBackDue(); err != nil {
			return err
		}
	}
	if len(c.unused) > 0 || c.sweepDue() {
		c.tidy()
	}
	if len(c.segments) > 0 {
		if err := c.program(); err != nil {
			return err
		}
	}
	if c.reclaimDue() && !c.following {
		return c.reclaim()
	}
	return c.failure
}

func (r *Replay) play(e Event) error {
	c := r.cache
	switch {
	case e.Op == OpCommit && c.following:
		_, err := c.tryCommit(c.open, 0)
		return err
	case e.Op == OpCommit:
		return c.commitThrough(c.latest())
	case e.Op == OpVictim:
		r.chooseVictim()
		return nil
	case e.Op == OpReclaim:
		return r.reclaimTo(e.Offset)
	}
	f := r.file(e.File)
	from, to := blockOf(e.Offset), blocksFor(e.Offset+e.Length)
	if e.Length == 0 {
		to = from
	}
	f.work.sizeHint = e.Size
	switch e.Op {
	case OpRead, OpWarm:
		c.mu.Lock()
		defer c.mu.Unlock()
		return r.read(f, e, from, to)
	case OpWrite:
		var flags WriteFlags
		if c.refused.count > 0 {
			flags = Direct
		}
		for b := from; b < to; b += chunkBlocks {
			if _, err := f.Write(pagesOf(r.zeros, 0, int(min(to-b, chunkBlocks))), offsetOf(b), flags); err != nil {
				return err
			}
		}
	case OpBarrier:
		if c.following {
			c.stats.Barriers++ // its write-back and commit are events of their own
			return nil
		}
		_, err := f.Barrier(Everything)
		return err
	case OpFlushing:
		return r.beginRound(f, int(e.Length/blockSize))
	case OpWriteBack:
		if r.rounds[f] != nil {
			return r.endRound(f)
		}
		return f.lockedRound(wholeRound)
	case OpTruncate, OpDiscard:
		if e.Op == OpTruncate {
			to = endOfBlocks
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.removeRange(f, from, to, true)
		f.changed()
		c.fitPolicy()
	case OpDelete:
		if err := r.endRound(f); err != nil {
			return err
		}
		f.Discard()
		f.Close()
		delete(r.files, e.File)
		r.last = nil
	default:
		return fmt.Errorf("unknown operation %d", e.Op)
	}
	return nil
}

// read goes block by block, since one block's admission may evict the next. Cache.mu is held.
func (r *Replay) read(f *File, e Event, from, to blockNo) error {
	c := r.cache
	missesBefore := c.stats.ReadMisses
	how, run := always, uint64(0)
	if e.Op == OpRead {
		how, run = ifWanted, f.work.reads.advance(from, int(to-from))
	}
	// Neighbours share one I/O: hits on flash, and misses on backing.
	var hits, misses extent
	for b := from; b < to; b, run = b+1, run+1 {
		req := f.request(b, false, run)
		s, cached := f.index.get(b)
		if !cached {
			if misses.end() != b {
				r.readBacking(e.File, misses)
				misses = extent{block: b}
			}
			misses.count++
			if how == ifWanted {
				c.stats.ReadMisses++
			}
			if c.refused.has(b) {
				c.stats.DroppedFills++
				continue
			}
			if err := c.awaitRoom(); err != nil {
				return err
			}
			c.store(f, req, nil, 0, how)
		} else if how == ifWanted {
			c.stats.ReadHits++
			k, page := c.locate(s)
			if _, buffered := k.inBuffer(page); !buffered {
				if hits.slot+slot(hits.count) != s {
					r.readFlash(hits)
					hits = extent{slot: s}
				}
				hits.count++
			}
			c.touch(f, req, k, page)
		}
	}
	r.readFlash(hits)
	r.readBacking(e.File, misses)
	c.fitPolicy()
	if c.stats.ReadMisses > missesBefore && c.cfg.Policy.Buckets() {
		return r.fillBuckets(f, e.File, extent{block: from, count: uint32(to - from)})
	}
	return nil
}

func (r *Replay) readFlash(e extent) {
	if e.count > 0 {
		r.cache.modelRead(e)
	}
}

func (r *Replay) readBacking(id policy.FileID, e extent) {
	if e.count > 0 {
		r.cache.stats.BackingReadBytes += uint64(e.count) * blockSize
		r.disk(false, id, offsetOf(e.block), int64(e.count)*blockSize)
	}
}

// replayFile is an endless file that never changes its attributes. The engine makes no other call on it.
type replayFile struct {
	hdd.Handle
	replay *Replay
	id     policy.FileID
}

func (*replayFile) Stat() (hdd.Attr, error) {
	return hdd.Attr{ID: hdd.Identity{Birth: 1}, Size: unknownSize}, nil
}
func (*replayFile) SetTimes(_, _ *hdd.Time) error { return nil }
func (*replayFile) StartWriting()                 {}
func (*replayFile) Prefetch(_, _ int64)           {}
func (*replayFile) DropPages(_, _ int64)          {}

func (f *replayFile) WriteAt(p []byte, off int64) (int, error) {
	f.replay.disk(true, f.id, off, int64(len(p)))
	return len(p), nil
}

type replayBacking struct{ file *replayFile }

func (b replayBacking) Acquire(hdd.Access) (hdd.Handle, error) { return b.file, nil }
func (b replayBacking) Release()                               {}
func (b replayBacking) Stat(hdd.Handle) (hdd.Attr, error)      { return b.file.Stat() }
func (b replayBacking) SetAside(*File) error                   { return nil }
func (b replayBacking) Name() string                           { return fmt.Sprint("file ", b.file.id) }

type replayDisk struct{}

func (replayDisk) Sync(files []Backing, _ []hdd.Handle) []error { return make([]error, len(files)) }
func (replayDisk) SyncData(Backing, hdd.Handle) error           { return nil }
func (replayDisk) Revoke(string) error                          { return nil }
func (replayDisk) RevokeNotes(string) error                     { return nil }
func (replayDisk) RevokeFile(string, NoteID) error              { return nil }
func (replayDisk) Checkpoint() error                            { return nil }
