package placement

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/policy"
)

// Admission says how a new version of a block gets into the cache.
type Admission uint8

const (
	// IfWanted stores a clean block if the policy and the wear budget agree.
	IfWanted Admission = iota
	// Always stores a clean block without asking.
	Always
	// AsDirty stores a dirty block; the policy says whether it stays once it is clean.
	AsDirty
)

// Store offers a new version of a block, and reports whether it is now cached. Either way the
// version before it is gone. HasRoom must hold, and data must stay as it is until Unlock.
func (p *Placement) Store(f *File, req policy.Request, data []byte, sum uint32, how Admission) bool {
	b, space := req.Key.Block, &p.log.Space
	old := f.index.Get(b)
	cached, wasKept := old != extent.None, false
	if cached {
		k, page := space.Locate(old)
		wasKept, req.At = p.kept.of(k).Has(page), place(k, page)
	}
	pinned := !wasKept && f.pinned && (cached || p.pinRoom() > 0)
	if how == IfWanted && !pinned && !p.budget.allows(req.Key, cached, p.log.PagesWritten()) {
		p.totals.ThrottledFills++
		p.remove(f, b)
		return false
	}
	kept := !pinned && p.consult(req, wasKept, how)
	if wasKept {
		// The policy's call may have evicted the very block.
		k, page := space.Locate(old)
		kept = p.kept.of(k).Has(page)
	}
	if !kept && !pinned && how != AsDirty {
		if cached {
			p.drop(f, b)
		}
		p.sealRequested()
		return false
	}
	var stream policy.Stream
	if kept {
		stream = p.strategy.route(req)
	}
	p.sealRequested()
	k, page := p.log.Append(stream, flashlog.Block{Key: req.Key, Data: data, Sum: sum}, 0)
	var replaced pageFlags
	if cached {
		if old = f.index.Get(b); old != extent.None {
			replaced = p.flagsOf(space.Locate(old))
		}
	}
	p.occupy(f, b, old, k, page, pageFlags{dirty: how == AsDirty, kept: kept})
	if kept {
		p.strategy.placed(req.Key, place(k, page), req.At, wasKept)
		p.sealRequested()
	}
	f.stored++
	p.totals.Stored++
	f.owner.Stored(b, replaced.dirty && replaced.flushing)
	return true
}

// consult reports an access that brings new bytes, and returns whether the policy holds the block.
func (p *Placement) consult(req policy.Request, resident bool, how Admission) bool {
	switch {
	case resident:
		p.policy.Hit(req)
		return true
	case how == Always:
		p.policy.Insert(req.Key)
		return true
	}
	req.At = policy.Place{}
	return p.policy.Miss(req)
}

// DropFills counts clean blocks that were not offered after all, and has the log catch up.
func (p *Placement) DropFills(count int) {
	p.totals.DroppedFills += uint64(count)
	p.log.Busy.Raise()
}

// Neighbours returns the ranges that are to be cached along with a miss that was just offered. Most placements want none.
func (p *Placement) Neighbours(f *File, miss block.Range) []block.Range {
	return p.strategy.neighbours(f, miss)
}

// HasEvictedDirty reports whether EachEvictedDirty has anything.
func (p *Placement) HasEvictedDirty() bool { return len(p.evicted) > 0 }

// EachEvictedDirty visits, once, the dirty blocks that should be written back at once, so that reclaim need not copy them.
func (p *Placement) EachEvictedDirty(visit func(f *File, b block.No)) {
	for _, k := range p.evicted {
		k.EachLive(func(key policy.Key, page int) {
			if k.Dirty().Has(page) {
				visit(p.File(key.File), key.Block)
			}
		})
	}
	p.evicted = nil
}

// SetPinned takes the file's blocks from the policy, or hands them back. Fit follows.
func (p *Placement) SetPinned(f *File, pinned bool) {
	if f.pinned == pinned {
		return
	}
	if f.pinned = pinned; f.live == 0 {
		return
	}
	if pinned {
		p.totals.Pinned += f.Len()
	} else {
		p.totals.Pinned -= f.Len()
		// Make room in the policy first, so that the blocks do not push out others.
		p.policyCapacity = min(p.policyCapacity+f.Len(), p.cfg.Capacity)
		p.policy.Resize(p.policyCapacity)
	}
	for e := range f.index.Within(block.All) {
		k, first := p.log.Space.Locate(e.Slot)
		for i := range int(e.Count) {
			key, page := policy.Key{File: f.id, Block: e.Block + block.No(i)}, first+i
			if pinned {
				p.withdraw(key, k, page)
			} else if k.Live().Has(page) && !p.kept.of(k).Has(page) {
				p.policy.Insert(key)
				p.adopt(key, k, page)
			}
		}
	}
	p.sealRequested()
}
