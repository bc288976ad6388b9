package sim

import (
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// Result is what one policy did at one size. A nil figure is undefined: a rate
// without a clock, or a ratio to nothing.
type Result struct {
	Policy      string `json:"policy"`
	Offline     bool   `json:"offline"`
	WritePolicy string `json:"write_policy"`

	CacheBlocks     int     `json:"cache_blocks"`
	Containers      int     `json:"containers"`
	ContainerBlocks int     `json:"container_blocks"`
	Spare           float64 `json:"spare"` // as a share of CacheBlocks

	Accesses     uint64   `json:"accesses"`
	Hits         uint64   `json:"hits"`
	HitRatio     *float64 `json:"hit_ratio"`
	ReadAccesses uint64   `json:"read_accesses"`
	ReadHits     uint64   `json:"read_hits"`
	ReadHitRatio *float64 `json:"read_hit_ratio"`

	// RAMHitRatio is the share of the reads from flash that a RAM tier served instead.
	RAMHitRatio *float64 `json:"ram_hit_ratio,omitempty"`

	// FlashWrites counts blocks written for admissions and write hits.
	FlashWrites  uint64 `json:"flash_writes"`
	CopyForwards uint64 `json:"copy_forwards"`
	// FlashWriteBytes is all that was programmed, the log's own records included.
	FlashWriteBytes        uint64   `json:"flash_write_bytes"`
	WriteAmplification     *float64 `json:"write_amplification"`
	Erasures               uint64   `json:"erasures"`
	EraseBudget            *uint64  `json:"erase_budget,omitempty"`
	ErasuresPerBlockPerDay *float64 `json:"erasures_per_block_per_day"`
	FlashBytesPerDay       *float64 `json:"flash_bytes_per_day"`
	FUE                    *float64 `json:"fue"`
	WFUE                   *float64 `json:"wfue"`

	BackingReads      uint64 `json:"backing_reads"`
	BackingWrites     uint64 `json:"backing_writes"`
	BackingReadBytes  uint64 `json:"backing_read_bytes"`
	BackingWriteBytes uint64 `json:"backing_write_bytes"`

	MeanLatencyMicros float64 `json:"mean_latency_us"`
	P99LatencyMicros  float64 `json:"p99_latency_us"`

	Channels     []stats.Channel `json:"channels"`
	MaxDeviation float64         `json:"max_deviation"`

	// Size is the choice that gave CacheBlocks.
	Size Size `json:"-"`
	// Model is set for a model of another cache, which cannot be mounted.
	Model bool `json:"-"`
	// MountBytes is the --cache-size that gives a mount this capacity, or the smallest that it takes.
	MountBytes int64 `json:"-"`
	// EraseCounts holds each container's erasures, warm-up included.
	EraseCounts []uint32 `json:"-"`
}

// counts is a snapshot of a run's totals.
type counts struct {
	at                        time.Duration // in the trace
	accesses, readAccesses    uint64
	readHits, writeHits       uint64
	blockWrites, copyForwards uint64
	ram                       blockcache.RAMStats
	backing                   backingCounts
	flash                     flashdev.Stats
}

// measure fills in what happened between two snapshots.
func (r *Result) measure(from, to counts) {
	r.Accesses = to.accesses - from.accesses
	r.ReadAccesses = to.readAccesses - from.readAccesses
	r.ReadHits = to.readHits - from.readHits
	r.Hits = r.ReadHits + to.writeHits - from.writeHits
	r.HitRatio = ratio(r.Hits, r.Accesses)
	r.ReadHitRatio = ratio(r.ReadHits, r.ReadAccesses)
	ramHits := to.ram.Hits - from.ram.Hits
	r.RAMHitRatio = ratio(ramHits, ramHits+to.ram.Misses-from.ram.Misses)

	r.FlashWrites = to.blockWrites - from.blockWrites
	r.CopyForwards = to.copyForwards - from.copyForwards
	r.FlashWriteBytes = (to.flash.Programs - from.flash.Programs) * flashdev.PageSize
	r.WriteAmplification = ratio(r.FlashWriteBytes, r.FlashWrites*trace.BlockSize)
	r.FUE = ratio(r.ReadHits, r.FlashWrites+r.CopyForwards)
	r.Erasures = to.flash.Erasures - from.flash.Erasures
	days := float64(to.at-from.at) / float64(24*time.Hour)
	r.ErasuresPerBlockPerDay = ratio(float64(r.Erasures)/float64(r.Containers), days)
	r.FlashBytesPerDay = ratio(float64(r.FlashWriteBytes), days)

	r.BackingReads = to.backing.reads - from.backing.reads
	r.BackingWrites = to.backing.writes - from.backing.writes
	r.BackingReadBytes = to.backing.readBytes - from.backing.readBytes
	r.BackingWriteBytes = to.backing.writeBytes - from.backing.writeBytes

	r.MaxDeviation = to.flash.MaxDeviation
	for i, ch := range to.flash.Channels {
		before := from.flash.Channels[i]
		r.Channels = append(r.Channels, stats.Channel{Operations: ch.Operations - before.Operations, BusySeconds: (ch.Busy - before.Busy).Seconds()})
	}
}

func ratio[N uint64 | float64](part, whole N) *float64 {
	if whole == 0 {
		return nil
	}
	return new(float64(part) / float64(whole))
}

// erasedBlocks makes erasures comparable between containers of different sizes.
func (r *Result) erasedBlocks() uint64 { return r.Erasures * uint64(r.ContainerBlocks) }

// weigh sets WFUE, which is relative to min+ at the same size.
func (r *Result) weigh(base *Result, alpha float64) {
	hits, erasures := ratio(r.ReadHits, base.ReadHits), ratio(r.erasedBlocks(), base.erasedBlocks())
	if hits != nil && erasures != nil {
		r.WFUE = new(alpha**hits + (1-alpha)*(1-*erasures))
	}
}
