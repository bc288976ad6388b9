package replay

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
)

// This file lets a replay keep the pace of a recorded mount. A mount that is
// driven hard lags: it drops fills, and reclaims and writes back late.

// Pace is placement.Inline until Player.Follow.
type Pace struct {
	placement.Inline
	following bool
	// refused is the part of the next event that the recorded mount had no room for.
	refused block.Range
}

func (pace *Pace) RoomToFill(p *placement.Placement, b block.No) bool {
	return pace.Inline.RoomToFill(p, b) && !pace.refused.Has(b)
}

// Commits leaves to the trace all commits that can wait.
func (pace *Pace) Commits(log *flashlog.Log) bool {
	if !pace.following {
		return true
	}
	log.Lock()
	defer log.Unlock()
	return log.Crowded()
}

func (pace *Pace) Thorough() bool { return !pace.following }

// Follow leaves commits, reclaim and write-back to the recorded events of a mount with
// the same settings. What is admitted, evicted and copied is still the replay's choice.
func (p *Player) Follow() { p.pace.following = true }

func (p *Player) commit() error {
	if !p.pace.following {
		return p.Placement.CommitAll()
	}
	p.Log.Lock()
	open := p.Log.Open()
	p.Log.Unlock()
	_, err := p.Log.Commit(open, 0)
	return err
}

// chooseVictim needs the lock.
func (p *Player) chooseVictim() {
	if r := p.Placement.Reclaimer(); p.victim == nil && p.pace.following && (r.Short() || r.Overfull()) {
		p.victim = r.Pick(false, r.Short())
	}
}

// reclaimTo empties victims until as many pages are free as the mount had.
func (p *Player) reclaimTo(level int64) error {
	place, space := p.Placement, &p.Log.Space
	place.Lock()
	defer place.Unlock()
	for range placement.Patience {
		if space.Free() <= space.Reserves.Commit || p.Log.FreePages() >= level && !place.Reclaimer().Overfull() {
			break
		}
		if p.chooseVictim(); p.victim == nil {
			break
		}
		victim := p.victim
		p.victim = nil
		place.Unlock()
		_, err := place.Reclaimer().Empty(victim, false)
		if place.Lock(); err != nil {
			return err
		}
	}
	// A victim that was not needed after all must not sit and grow cheaper.
	if p.victim != nil {
		space.Unclaim(p.victim)
		p.victim = nil
	}
	return nil
}

func (p *Player) beginRound(f *file, budget int) (err error) {
	if err := f.endRound(); err != nil || !p.pace.following {
		return err
	}
	f.round, err = f.BeginRound(budget)
	return err
}

func (f *file) endRound() error {
	round := f.round
	if f.round = nil; round == nil {
		return nil
	}
	return round.Finish()
}
