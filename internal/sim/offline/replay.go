package offline

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
	"github.com/hybridfs/hybridfs/policy"
)

// Config is one run.
type Config struct {
	Spec   Spec
	Layout blockcache.Layout
	Model  flashdev.Model
	Clock  flashdev.Clock
	// Duration is the trace's, or 0 if it has no clock.
	Duration time.Duration
	// Disk is told of each backing I/O. Writes always go through to backing.
	Disk func(write bool, file policy.FileID, off, length int64)
}

// Stats counts blocks.
type Stats struct {
	ReadHits, WriteHits uint64
	// BlockWrites leaves out the blocks that die in the write buffer.
	BlockWrites, CopyForwards uint64
}

// Replay carries out a policy's plan. It must be given the events of the trace that was annotated, in order.
type Replay struct {
	cfg    Config
	plan   *plan
	slots  []address
	flash  *flash
	now    position
	stats  Stats
	budget *uint64
}

// NewReplay plans the run, which takes a few passes over the future, and some tens for an erase budget.
func NewReplay(ctx context.Context, future *Future, cfg Config) (*Replay, error) {
	l := cfg.Layout
	if l.Capacity < 1 || l.Capacity >= (l.Containers-1)*l.Pages || (l.Containers+cfg.Spec.buffer+1)*l.Pages > math.MaxUint32 {
		return nil, fmt.Errorf("%d containers of %d pages cannot serve a cache of %d blocks", l.Containers, l.Pages, l.Capacity)
	}
	r := &Replay{cfg: cfg, plan: newPlan(future), slots: make([]address, len(future.next))}
	switch cfg.Spec.admission {
	case everyMiss:
		r.plan.decide(l.Capacity, rules{demand: true})
	case readNext:
		r.plan.decide(l.Capacity, rules{})
	case rereadOnce, rereadOften:
		r.decideAbove(threshold{hits: cfg.Spec.rereads})
	case withinBudget:
		if err := r.fitBudget(ctx); err != nil {
			return nil, err
		}
	}
	r.rewind(cfg.Clock)
	return r, nil
}

// decideAbove is the paper's algorithm H: run MIN, and run it again without the insertions that earned too little.
func (r *Replay) decideAbove(t threshold) {
	r.plan.decide(r.cfg.Layout.Capacity, rules{})
	r.plan.decide(r.cfg.Layout.Capacity, rules{trim: true, allowed: r.plan.worthwhile(t)})
}

func (r *Replay) rewind(clock flashdev.Clock) {
	geo := r.cfg.Layout.Geometry
	r.flash = newFlash(flashdev.New(nil, geo, r.cfg.Model, clock), geo, r.cfg.Spec.buffer, r.slots)
	r.now, r.stats = 0, Stats{}
}

// Apply replays one event.
func (r *Replay) Apply(e blockcache.Event) error {
	request := trace.Request{Event: e}
	if !touchesBlocks(request) {
		return nil
	}
	first, end := request.Blocks()
	if uint64(r.now)+uint64(end-first) > uint64(len(r.slots)) {
		return errors.New("the replay is longer than the trace that was annotated")
	}
	for block := first; block < end; block++ {
		switch hit := r.access(); {
		case hit && e.Op == blockcache.OpRead:
			r.stats.ReadHits++
		case hit && e.Op == blockcache.OpWrite:
			r.stats.WriteHits++
		case !hit && e.Op != blockcache.OpWrite:
			r.cfg.Disk(false, e.File, int64(block)*trace.BlockSize, trace.BlockSize)
		}
	}
	if e.Op == blockcache.OpWrite && e.Length > 0 {
		r.cfg.Disk(true, e.File, int64(first)*trace.BlockSize, int64(end-first)*trace.BlockSize)
	}
	return r.flash.err
}

func (r *Replay) access() (hit bool) {
	p, now := r.plan, r.now
	r.now++
	at, due := r.slots[now], p.due[now]
	if p.isReadHit(now) {
		r.flash.read(at)
		if due == now || r.cfg.Spec.packs && !p.isReadHit(due) {
			r.flash.drop(at)
		} else {
			r.flash.postpone(at, due)
		}
		return true
	}
	if at != 0 {
		r.flash.drop(at) // overwritten or evicted
	}
	if due != now {
		r.insert(now)
	}
	return p.hits.has(now)
}

func (r *Replay) insert(now position) {
	b := block{due: r.plan.due[now]}
	if r.cfg.Spec.packs {
		if _, b.lastHit = r.plan.stay(now); b.lastHit == now {
			return
		}
	}
	r.flash.insert(b)
}

// Stats returns the counts so far.
func (r *Replay) Stats() Stats {
	s := r.stats
	s.BlockWrites, s.CopyForwards = r.flash.writes, r.flash.copyForwards
	return s
}

// Device returns the flash, for its accounts.
func (r *Replay) Device() *flashdev.Device { return r.flash.dev }

// Budget returns the erasures that the policy was allowed, or nil if it had no limit.
func (r *Replay) Budget() *uint64 { return r.budget }
