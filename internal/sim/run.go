package sim

import (
	"context"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/sim/blike"
	"github.com/hybridfs/hybridfs/internal/sim/offline"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// progressStep is how many requests a run replays between reports.
const progressStep = 4096

// run is a job with its layout.
type run struct {
	*Simulator
	job
	layout blockcache.Layout
}

func (r *run) simulate(ctx context.Context) (*Result, error) {
	p := &player{clocked: r.spool.Duration > 0, depth: r.opts.QueueDepth}
	result := &Result{
		Policy: r.policy.String(), Offline: r.policy.isOffline, Model: r.policy.isBlike, Size: r.size,
		CacheBlocks: r.layout.Capacity, Containers: r.layout.Containers, ContainerBlocks: r.layout.Pages,
		Spare: float64(r.layout.Containers*r.layout.Pages)/float64(r.layout.Capacity) - 1,
	}
	if err := r.build(ctx, p, result); err != nil {
		return nil, err
	}
	var requests, warmup uint64
	if r.opts.Warmup != nil {
		warmup = shareOf(r.opts.Warmup, r.spool.Requests)
	}
	start, play := p.snapshot(), p.play
	if !r.policy.isOffline && !r.isAsRecorded() {
		play = newTimers(r.opts.Engine.WritebackDelay, p.play).play
	}
	err := r.spool.Each(ctx, func(req trace.Request) error {
		if err := play(req); err != nil || !req.IsAccess() {
			return err
		}
		if requests++; requests == warmup {
			start, p.latencies = p.snapshot(), histogram{}
		}
		if requests%progressStep == 0 {
			r.replayed.Add(progressStep)
		}
		return nil
	})
	if err == nil {
		err = p.cache.Finish()
	}
	if err != nil {
		return nil, err
	}
	r.replayed.Add(requests % progressStep)
	result.measure(start, p.snapshot())
	result.MeanLatencyMicros = float64(p.latencies.mean()) / float64(time.Microsecond)
	result.P99LatencyMicros = float64(p.latencies.percentile(99)) / float64(time.Microsecond)
	result.EraseCounts = p.cache.Device().EraseCounts()
	return result, nil
}

// isAsRecorded reports whether the run has the settings of the mount that
// recorded the trace, so that the pace of its background work applies.
func (r *run) isAsRecorded() bool {
	m, cfg := r.spool.Mount, r.opts.Engine
	cfg.Policy = r.policy.online
	return m != nil && !r.opts.Ideal && !r.policy.isBlike && m.Matches(cfg, r.layout)
}

// build gives the player its cache.
func (r *run) build(ctx context.Context, p *player, result *Result) error {
	cfg := r.opts.Engine
	if r.policy.isOffline {
		replay, err := offline.NewReplay(ctx, r.future, offline.Config{
			Spec: r.policy.offline, Layout: r.layout, Model: cfg.Model, Clock: &p.clock, Duration: r.spool.Duration, Disk: p.disk.access,
		})
		if err != nil {
			return err
		}
		p.cache, result.WritePolicy, result.EraseBudget = offlineCache{replay}, blockcache.Through.String(), replay.Budget()
		return nil
	}
	cfg.Policy, cfg.Clock = r.policy.online, &p.clock
	if r.policy.isBlike {
		replay, err := blike.NewReplay(r.policy.blike, cfg, r.layout, p.disk.access)
		p.cache, result.WritePolicy = replay, cfg.WritePolicy.String()
		return err
	}
	replay, err := blockcache.NewReplay(cfg, r.layout, p.disk.access)
	if err != nil {
		return err
	}
	if r.isAsRecorded() {
		replay.Follow()
	}
	p.cache, result.WritePolicy, result.MountBytes = replay, cfg.WritePolicy.String(), r.mountBytes()
	return nil
}

// mountBytes finds the size at which a mount has at least the run's capacity.
func (r *run) mountBytes() int64 {
	const mib = 1 << 20
	size := (r.layout.Bytes() + mib - 1) / mib * mib
	for range 1000 {
		if l, err := blockcache.LayoutForBytes(size, r.policy.online); err == nil && l.Capacity >= r.layout.Capacity {
			break
		}
		size += max(mib, size/100/mib*mib)
	}
	return size
}
