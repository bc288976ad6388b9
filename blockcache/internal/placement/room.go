package placement

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

// Pace says who commits and reclaims, and when.
type Pace interface {
	// Slack is the containers by which a policy may overshoot while reclaim catches up.
	Slack(flashlog.Reserves) int
	// RoomToFill reports whether a clean block can be stored now. The lock is held, and it may let go of it meanwhile.
	RoomToFill(p *Placement, b block.No) bool
	// Commits reports whether Placement.Commit is to run a commit that has not run yet. The lock is not held.
	Commits(*flashlog.Log) bool
	// Thorough is true if reclaim goes on to its goal, and false if it stops as soon as there is room.
	Thorough() bool
}

// Background is the pace of a cache whose workers reclaim. A fill never waits: without room it is dropped.
type Background struct{}

func (Background) Slack(r flashlog.Reserves) int            { return r.Start - r.Data }
func (Background) RoomToFill(p *Placement, _ block.No) bool { return p.HasRoom() }
func (Background) Commits(*flashlog.Log) bool               { return true }
func (Background) Thorough() bool                           { return true }

// Inline is the pace of a cache without workers. Whoever needs room makes it.
type Inline struct{ Background }

func (Inline) Slack(flashlog.Reserves) int              { return 0 }
func (Inline) RoomToFill(p *Placement, _ block.No) bool { return p.AwaitRoom() == nil }

// HasRoom reports whether a block can be stored now.
func (p *Placement) HasRoom() bool {
	return p.log.TakesBlocks() && (p.totals.Kept < p.policyCapacity+p.slack || !p.strategy.evictsByReclaim())
}

// RoomToFill is HasRoom for a clean block, at the cache's pace. It may let go of the lock meanwhile.
func (p *Placement) RoomToFill(b block.No) bool { return p.cfg.Pace.RoomToFill(p, b) }

// AwaitRoom returns once a block can be stored, or with the log's failure. It lets go of the lock meanwhile.
func (p *Placement) AwaitRoom() error {
	for !p.HasRoom() && p.log.Err() == nil {
		p.Fit()
		crowded, open := p.log.Crowded(), p.log.Open()
		p.Unlock()
		// Each error below is also the log's failure.
		if p.log.Program() == nil && p.reclaimer.Run() == nil && crowded {
			_ = p.Commit(open)
		}
		p.Lock()
	}
	return p.log.Err()
}

// LockForChange is Lock for a caller that will queue objects. It returns once they are sure to find room.
func (p *Placement) LockForChange() {
	p.Lock()
	for p.log.Crowded() && p.log.Err() == nil {
		open := p.log.Open()
		p.Unlock()
		_ = p.Commit(open) // a failure ends the loop, and is reported by the next barrier
		p.Lock()
	}
}

// Commit returns once commit n is durable. Commits use up space, so it may have to reclaim first. It takes the lock.
func (p *Placement) Commit(n format.CommitNo) error {
	if !p.cfg.Pace.Commits(p.log) {
		return nil
	}
	for {
		if done, err := p.log.Commit(n, p.log.Space.Reserves.Commit+2); done || err != nil {
			return err
		}
		if err := p.reclaimer.Run(); err != nil {
			return err
		}
	}
}

// CommitAll is Commit for every change so far.
func (p *Placement) CommitAll() error {
	p.Lock()
	latest := p.log.Latest()
	p.Unlock()
	return p.Commit(latest)
}

// SweepAll moves the log's horizon up to the present, so that the next mount can forget the voids. It takes the lock.
func (p *Placement) SweepAll() error {
	for more := true; more; {
		p.Lock()
		more = p.log.Sweep()
		open := p.log.Open()
		p.Unlock()
		if err := p.Commit(open); err != nil {
			return err
		}
	}
	return nil
}
