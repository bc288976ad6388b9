// Package sim replays a trace through the mount's own engine, on a device that
// stores no bytes and a virtual clock, and through the offline policies.
//
// A Simulator runs its policies and sizes in parallel, but serves one caller.
// Every run is deterministic.
package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/big"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/sim/offline"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// offlineMemory is what the offline runs that proceed at once may need. A larger one runs alone.
const offlineMemory = 2 << 30

// Options hold for every run.
type Options struct {
	// Engine is a mount's configuration. Each run sets its own Policy and Clock.
	Engine blockcache.Config
	// ContainerBlocks and Spare shape the device. With 0 they are the defaults, scaled for a small cache.
	ContainerBlocks int
	Spare           float64
	// Warmup, unless nil, is the share of the requests that run before counting starts.
	Warmup *big.Rat
	// QueueDepth is how many requests may be under way at once. 0 counts as 1.
	QueueDepth int
	// Ideal has background work keep up in every run. Otherwise a run with the
	// settings of the mount that recorded the trace lags as that mount did.
	Ideal bool
	// Alpha is the weight of hits in WFUE.
	Alpha float64
	// Jobs limits the runs that proceed at once. With 0 it is the number of CPUs.
	Jobs int
}

// Simulator replays one trace.
type Simulator struct {
	spool  *trace.Spool
	opts   Options
	future *offline.Future // nil until an offline policy needs it
	known  map[job]*Result

	planned, replayed atomic.Uint64 // requests, over all runs
}

// job is one policy at one size.
type job struct {
	policy Policy
	size   Size
}

// New returns a simulator that reads from the spool, which stays the caller's.
func New(spool *trace.Spool, opts Options) *Simulator {
	return &Simulator{spool: spool, opts: opts, known: map[job]*Result{}}
}

// Progress returns the share of the work that is done. Any goroutine may call it.
func (s *Simulator) Progress() float64 {
	return float64(s.replayed.Load()) / float64(max(1, s.planned.Load()))
}

// Run returns a result for each policy at each size, size by size. If it runs
// an offline policy, it also runs min+, which WFUE refers to.
func (s *Simulator) Run(ctx context.Context, policies []Policy, sizes []Size) ([]Result, error) {
	if s.opts.Engine.WearBudget > 0 && s.spool.Duration == 0 {
		return nil, errors.New("a wear budget is a rate, and the trace has no clock; leave out --wear-budget")
	}
	baseline, err := parsePolicy("min+")
	if err != nil {
		return nil, err
	}
	needed := policies
	weighed := slices.ContainsFunc(policies, func(p Policy) bool { return p.isOffline })
	if weighed {
		needed = append(slices.Clip(policies), baseline)
	}
	runs, err := s.prepare(needed, sizes)
	if err != nil {
		return nil, err
	}
	if weighed && s.future == nil {
		if s.future, err = offline.Annotate(ctx, s.spool); err != nil {
			return nil, err
		}
	}
	if err := s.execute(ctx, runs); err != nil {
		return nil, err
	}
	var results []Result
	for _, size := range sizes {
		for _, p := range policies {
			r := *s.known[job{p, size}]
			if weighed {
				r.weigh(s.known[job{baseline, size}], s.opts.Alpha)
			}
			results = append(results, r)
		}
	}
	return results, nil
}

// prepare lays out the runs that are still to do, so that a bad size fails before any starts.
func (s *Simulator) prepare(policies []Policy, sizes []Size) (runs []*run, err error) {
	for _, size := range sizes {
		for _, p := range policies {
			j := job{p, size}
			if s.known[j] != nil || slices.ContainsFunc(runs, func(r *run) bool { return r.job == j }) {
				continue
			}
			layout, err := s.layout(j)
			if err != nil {
				return nil, err
			}
			runs = append(runs, &run{Simulator: s, job: j, layout: layout})
		}
	}
	return runs, nil
}

// layout keeps a recorded mount's device if the size is that mount's capacity.
func (s *Simulator) layout(j job) (l blockcache.Layout, err error) {
	pages, spare, mount := s.opts.ContainerBlocks, s.opts.Spare, s.spool.Mount
	if j.size == (Size{}) && mount != nil {
		l.Capacity = mount.Layout.Capacity
	} else if l.Capacity, err = j.size.blocks(s.spool.UniqueBlocks); err != nil {
		return l, err
	}
	switch {
	case j.policy.isOffline:
		return offline.Layout(l.Capacity, pages, spare), nil
	case mount == nil || l.Capacity != mount.Layout.Capacity || pages != 0 || spare != 0:
	case j.policy.online == mount.Config.Policy:
		return mount.Layout, nil
	case j.size == Size{}:
		return blockcache.LayoutForBytes(mount.Layout.Bytes(), j.policy.online)
	}
	return blockcache.LayoutForBlocks(l.Capacity, j.policy.online, pages, spare), nil
}

func (s *Simulator) execute(ctx context.Context, runs []*run) error {
	s.planned.Add(uint64(len(runs)) * s.spool.Requests)
	memory := semaphore.NewWeighted(offlineMemory)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(cmp.Or(s.opts.Jobs, runtime.GOMAXPROCS(0)))
	results := make([]*Result, len(runs))
	for i, r := range runs {
		group.Go(func() (err error) {
			if r.policy.isOffline {
				need := min(s.future.ReplayBytes(), offlineMemory)
				if err := memory.Acquire(ctx, need); err != nil {
					return err
				}
				defer memory.Release(need)
			}
			if results[i], err = r.simulate(ctx); err != nil {
				return fmt.Errorf("%s with %d blocks: %w", r.policy, r.layout.Capacity, err)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for i, r := range runs {
		s.known[r.job] = results[i]
	}
	return nil
}
