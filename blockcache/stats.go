package blockcache

import (
	"time"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Counters are the figures of a file, or of the whole cache. All but the first
// two count from the mount's start. Hits and misses are in blocks.
type Counters struct {
	CachedBytes, DirtyBytes             uint64
	ReadHits, ReadMisses                uint64
	FlashWriteBytes                     uint64
	BackingReadBytes, BackingWriteBytes uint64
	Barriers                            uint64
}

// Stats are the figures of the whole cache. FlashWriteBytes includes copies and the log's own pages.
type Stats struct {
	Counters
	Layout                     Layout
	CapacityBytes, PinnedBytes uint64
	WriteHits, WriteMisses     uint64
	// BlockWrites counts the blocks stored for admissions and writes; CopyForwards those that reclaim wrote again.
	BlockWrites, CopyForwards uint64
	// ForcedEvictions counts the blocks that reclaim dropped against the policy's wish.
	ForcedEvictions uint64
	// A fill is dropped for want of room or after a race with a write, and throttled by the wear budget.
	DroppedFills, ThrottledFills uint64
	// Writes bypass the log as part of a stream, or at the dirty limit.
	StreamBypasses, LimitBypasses              uint64
	ChecksumErrors, FlashErrors, BackingErrors uint64
	// UnreadableBlocks counts the FlashErrors that concerned one block.
	UnreadableBlocks uint64
	// PendingFiles counts the files that await write-back or a sync. PendingData
	// is set if any of them has content that backing lacks.
	PendingFiles int
	PendingData  bool
	// LifetimeWriteBytes were written over MountedFor, across all mounts.
	LifetimeWriteBytes uint64
	MountedFor         time.Duration
	// Failure says why the SSD is out of service, or is nil.
	Failure error
	Flash   flashdev.Stats
	RAM     RAMStats
}

// WriteAmplification is the pages written to flash for each block stored, or 1 before the first.
func (s Stats) WriteAmplification() float64 {
	if s.BlockWrites == 0 {
		return 1
	}
	return float64(s.FlashWriteBytes/blockSize) / float64(s.BlockWrites)
}

// DriveWritesPerDay is the lifetime wear, in multiples of the cache's size.
func (s Stats) DriveWritesPerDay() float64 {
	return float64(s.LifetimeWriteBytes) / float64(s.Layout.Bytes()) / (max(s.MountedFor, time.Second).Hours() / 24)
}

type fileCounters struct {
	readHits, readMisses, flashWrites, backingRead, backingWritten, barriers uint64
}

// Counters returns the file's figures.
func (f *File) Counters() Counters {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	n := f.counters
	bytes := func(blocks int, x *index) uint64 {
		total := uint64(blocks) * blockSize
		if _, hasTail := x.get(blockOf(f.size)); hasTail {
			total -= uint64(blockSize - f.size%blockSize)
		}
		return total
	}
	return Counters{bytes(f.blocks, &f.index), bytes(f.dirtyCount, &f.work.dirty), n.readHits, n.readMisses,
		n.flashWrites * blockSize, n.backingRead, n.backingWritten, n.barriers}
}

// Size is the file's size as the application sees it.
func (f *File) Size() int64 {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.size
}

// Stats returns the cache's figures.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.stats
	s.Layout, s.CapacityBytes = c.layout, uint64(c.layout.Capacity)*blockSize
	s.CachedBytes, s.DirtyBytes = uint64(c.liveBlocks)*blockSize, uint64(c.dirtyBlocks)*blockSize
	s.PinnedBytes, s.FlashWriteBytes = uint64(c.pinnedBlocks)*blockSize, c.wear.pages*blockSize
	s.PendingFiles, s.Failure, s.Flash = c.pending.Len(), c.failure, c.dev.Stats()
	for e := c.pending.Front(); e != nil && !s.PendingData; e = e.Next() {
		s.PendingData = e.Value.(*File).holdsData()
	}
	s.RAM = c.ram.stats()
	total := c.wear.total(c.cfg.Now())
	s.LifetimeWriteBytes, s.MountedFor = total.pages*blockSize, time.Duration(total.seconds)*time.Second
	return s
}

// Owed is the space that write-back may still need on backing.
func (c *Cache) Owed() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return int64(c.dirtyBlocks) * blockSize
}

// Stall is a file that cannot be written back.
type Stall struct {
	Backing    Backing
	DirtyBytes uint64
	Err        error
}

// Stalls returns up to limit files whose last write-back failed.
func (c *Cache) Stalls(limit int) []Stall {
	c.mu.Lock()
	defer c.mu.Unlock()
	var stalls []Stall
	for e := c.pending.Front(); e != nil && len(stalls) < limit && c.stats.BackingErrors > 0; e = e.Next() {
		if f := e.Value.(*File); f.work.stall != nil {
			stalls = append(stalls, Stall{f.work.backing, uint64(f.dirtyCount) * blockSize, f.work.stall})
		}
	}
	return stalls
}

// Op is the kind of an Event.
type Op uint8

// The events of a trace.
const (
	OpRead Op = iota
	OpWrite
	OpBarrier
	// OpTruncate has the new size in Offset.
	OpTruncate
	// OpDiscard takes a range out of the cache.
	OpDiscard
	OpDelete
	OpWarm
	// OpCommit is a commit of the log.
	OpCommit
	// OpWriteBack is a finished round for the file.
	OpWriteBack
	// OpNoRoom says that flash could not take this part of the read or write that follows.
	OpNoRoom
	// OpVictim is the choice of a container to reclaim.
	OpVictim
	// OpReclaim is the emptying of that victim. Offset counts the pages that are free halfway through it.
	OpReclaim
	// OpFlushing is the start of a round for the file, which may take Length bytes.
	OpFlushing
)

// Event is one thing that happened to the cache.
type Event struct {
	Op             Op
	File           policy.FileID
	Offset, Length int64
	// Size is the file's size, or 0 if it is not known.
	Size int64
}

// Recorder is told of every event, in the order in which the policy saw them.
// It is called under the cache's lock, and must never block.
type Recorder interface{ Record(Event) }

func (c *Cache) record(e Event) {
	if c.cfg.Recorder != nil {
		c.cfg.Recorder.Record(e)
	}
}
