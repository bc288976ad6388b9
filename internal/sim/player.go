package sim

import (
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/sim/offline"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// cache is the mount's engine, the model of bcache, or an offline policy.
type cache interface {
	Apply(blockcache.Event) error
	Finish() error
	Device() *flashdev.Device
	Stats() blockcache.Stats
}

type offlineCache struct{ *offline.Replay }

func (offlineCache) Finish() error { return nil }

func (c offlineCache) Stats() (all blockcache.Stats) {
	s := c.Replay.Stats()
	all.ReadHits, all.WriteHits, all.BlockWrites, all.CopyForwards = s.ReadHits, s.WriteHits, s.BlockWrites, s.CopyForwards
	return all
}

// player feeds a trace to a cache, one request at a time, and times each.
type player struct {
	cache   cache
	clock   flashdev.VirtualClock
	clocked bool
	// queue holds, in order, the completions of the last depth requests.
	queue     []time.Duration
	depth     int
	disk      disk
	latencies histogram
	totals    counts
}

// play starts a request at its time in the trace, or once the queue has room.
// The disk's delay holds up the next request only in a trace without
// a clock: a clock already tells how fast the recorded storage was.
func (p *player) play(r trace.Request) error {
	start := r.Time
	if len(p.queue) >= max(p.depth, 1) {
		start = max(start, p.queue[0])
		p.queue = slices.Delete(p.queue, 0, 1)
	}
	p.clock.Set(start)
	p.disk.begin(r.Event)
	if err := p.cache.Apply(r.Event); err != nil {
		return err
	}
	done := p.clock.Done()
	latency := max(done-start, p.disk.busy)
	if !p.clocked && r.IsAccess() {
		done = start + latency
	}
	at, _ := slices.BinarySearch(p.queue, done)
	p.queue, p.totals.at = slices.Insert(p.queue, at, done), r.Time
	if !r.IsAccess() {
		return nil
	}
	p.latencies.add(latency)
	first, end := r.Blocks()
	p.totals.accesses += uint64(end - first)
	if r.Op == blockcache.OpRead {
		p.totals.readAccesses += uint64(end - first)
	}
	return nil
}

func (p *player) snapshot() counts {
	n, s := p.totals, p.cache.Stats()
	n.readHits, n.writeHits, n.blockWrites, n.copyForwards = s.ReadHits, s.WriteHits, s.BlockWrites, s.CopyForwards
	n.ram, n.backing, n.flash = s.RAM, p.disk.backingCounts, p.cache.Device().Stats()
	return n
}
