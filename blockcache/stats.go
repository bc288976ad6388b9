package blockcache

import (
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/flashdev"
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
	return float64(s.FlashWriteBytes/block.Size) / float64(s.BlockWrites)
}

// DriveWritesPerDay is the lifetime wear, in multiples of the cache's size.
func (s Stats) DriveWritesPerDay() float64 {
	return float64(s.LifetimeWriteBytes) / float64(s.Layout.Bytes()) / (max(s.MountedFor, time.Second).Hours() / 24)
}

// RAMStats are the figures of the RAM tier. Hits and misses count the pages that readers needed from flash.
type RAMStats struct{ Hits, Misses, CachedBytes uint64 }

// Counters returns the file's figures.
func (f *File) Counters() Counters { return Counters(f.inner().Counters()) }

// Stats returns the cache's figures.
func (c *Cache) Stats() Stats { return c.stats() }

func (r *rooms) stats() Stats {
	r.place.Lock()
	defer r.place.Unlock()
	blocks, read, files, lifetime := r.place.Totals(), r.reader.Totals(), r.files.Summary(), r.log.Lifetime()
	bytes := func(blocks int) uint64 { return uint64(blocks) * block.Size }
	return Stats{
		Counters: Counters{
			CachedBytes: bytes(blocks.Live - r.place.Images()), DirtyBytes: bytes(blocks.Dirty), ReadHits: blocks.Hits, ReadMisses: read.Misses,
			FlashWriteBytes: r.log.PagesWritten() * block.Size, BackingReadBytes: read.BackingBytes, BackingWriteBytes: files.BackingBytes,
			Barriers: files.Barriers,
		},
		Layout: r.layout(), CapacityBytes: bytes(r.place.Capacity()), PinnedBytes: bytes(blocks.Pinned - r.place.Images()),
		WriteHits: files.WriteHits, WriteMisses: files.WriteMisses, BlockWrites: blocks.Stored, CopyForwards: blocks.CopyForwards,
		ForcedEvictions: blocks.ForcedEvictions, DroppedFills: blocks.DroppedFills, ThrottledFills: blocks.ThrottledFills,
		StreamBypasses: files.StreamBypasses, LimitBypasses: files.LimitBypasses,
		ChecksumErrors: blocks.ChecksumErrors, FlashErrors: blocks.Unreadable + files.LogFailures, BackingErrors: files.BackingErrors,
		UnreadableBlocks: blocks.Unreadable, PendingFiles: files.PendingFiles, PendingData: files.PendingData,
		LifetimeWriteBytes: lifetime.Pages * block.Size, MountedFor: time.Duration(lifetime.Seconds) * time.Second,
		Failure: r.log.Err(), Flash: r.log.Flash.Device.Stats(), RAM: RAMStats(r.ram.Stats()),
	}
}
