package placement

import (
	"fmt"
	"sync"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Patience is how many victims in a row may free next to nothing. Then reclaim
// picks the victim itself; after twice as many, it also drops the clean survivors.
const Patience = 8

// Reclaimer frees containers. It copies a victim's surviving blocks forward, and releases it.
type Reclaimer struct {
	p     *Placement
	log   *flashlog.Log
	space *flashlog.Space
	// victims counts those picked, and paces the search for a laggard. The placement's lock guards it.
	victims int

	// running allows one pass, and guards the rest.
	running   sync.Mutex
	survivors []survivor
	buffer    []byte
}

// survivor is a block of a victim that is to be copied forward.
type survivor struct {
	key    policy.Key
	stream policy.Stream
	page   flashlog.Pages
	// fault is nil if the page was read, and is intact.
	fault *flashlog.Fault
}

// Reclaimer needs no lock.
func (p *Placement) Reclaimer() *Reclaimer { return &p.reclaimer }

// Overfull reports that reclaim has to evict blocks.
func (r *Reclaimer) Overfull() bool {
	return r.p.totals.Kept >= r.p.policyCapacity && r.p.strategy.evictsByReclaim()
}

// Short reports that reclaim has not yet freed all the containers that it aims at.
func (r *Reclaimer) Short() bool { return r.space.Free()+r.space.Released() < r.space.Reserves.Goal }

// Due reports that Run has work.
func (r *Reclaimer) Due() bool { return r.space.Free() <= r.space.Reserves.Start || r.Overfull() }

// Run frees containers until there are enough. It takes the lock.
func (r *Reclaimer) Run() error {
	r.running.Lock()
	defer r.running.Unlock()
	p, reserves, thorough := r.p, r.space.Reserves, r.p.cfg.Pace.Thorough()
	p.Lock()
	due := r.Due()
	p.Unlock()
	for futile, rounds := 0, 0; due; rounds++ {
		p.Lock()
		short, free, released := r.Short(), r.space.Free(), r.space.Released()
		// Released containers are of no use before their commit, so do not run dry for want of one.
		commitNow := released > 0 && (!short || free <= reserves.Commit+1 || r.log.Crowded() ||
			!thorough && rounds < Patience && free+released > reserves.Data)
		var victim *flashlog.Container
		if due = short || r.Overfull() || commitNow; due && !commitNow {
			if futile == Patience {
				// All the slack may lie in open containers.
				r.log.SealAll()
			}
			victim = r.Pick(futile >= Patience, short)
			p.cfg.Events.Record(event.Event{Op: event.Victim})
		}
		open, err := r.log.Open(), r.log.Err()
		p.Unlock()
		switch {
		case err != nil || !due:
			return err
		case commitNow:
			_, err = r.log.Commit(open, 0)
			// Busy writers could keep a pass going for ever, while others wait for it only to get past the reserve.
			if (rounds > 4*reserves.Goal || !thorough) && r.madeRoom() {
				return err
			}
		case victim == nil || futile > 2*Patience+r.log.Flash.Containers:
			err = r.log.LockAndFail(fmt.Errorf("%w: reclaim frees nothing", flashlog.ErrFull))
		default:
			var gained bool
			if gained, err = r.Empty(victim, futile >= 2*Patience); gained {
				futile = 0
			} else {
				futile++
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *Reclaimer) madeRoom() bool {
	r.p.Lock()
	defer r.p.Unlock()
	return r.space.Free() > r.space.Reserves.Data && !r.Overfull()
}

// Pick claims a victim, or returns nil. With greedy, the policy is not asked.
func (r *Reclaimer) Pick(greedy, short bool) *flashlog.Container {
	k := r.laggard()
	if k == nil && !greedy && r.space.Free() > r.space.Reserves.Commit {
		k = r.p.strategy.victim(short)
		r.p.sealRequested()
	}
	if k == nil {
		k = r.cheapestUseful(short)
	}
	if k != nil {
		r.space.Claim(k)
	}
	return k
}

// laggard now and then returns a container whose cold data has kept it from its share of the wear.
func (r *Reclaimer) laggard() *flashlog.Container {
	const every, gap = 16, 64
	if r.victims++; r.victims%every != 0 || r.space.Free() < r.space.Reserves.Data {
		return nil
	}
	k := r.space.Container(flashdev.Container(r.victims / every % r.log.Flash.Containers))
	if k.Reclaimable() && k.Erases()+gap < r.space.MostErases() {
		return k
	}
	return nil
}

// cheapestUseful is reclaim's own choice. If blocks must go rather than
// space be found, it has to hold some that the policy can evict.
func (r *Reclaimer) cheapestUseful(short bool) *flashlog.Container {
	for range 2 {
		if k := r.space.Cheapest(); k != nil && short {
			return k
		}
		for k := range r.space.ByCost {
			if r.p.kept.of(k).Count() > 0 {
				return k
			}
		}
		r.log.SealAll()
	}
	return nil
}

// Empty moves all that is still needed out of a claimed victim, and reports whether that was worth
// the work. It takes the lock, and must not run beside Run.
//
// Readers and writers go on meanwhile:
//  1. The survivors are chosen under the lock, and read and verified without it.
//  2. A write or a removal in between makes the page dead, and a dead page is not copied.
//  3. A reader that has found the old page can still read it there, until the commit is
//     durable and the container is opened again. The reader then sees that it was reused.
func (r *Reclaimer) Empty(k *flashlog.Container, dropClean bool) (gained bool, err error) {
	p, usable := r.p, flashlog.UsablePages(r.log.Flash.Pages)
	p.Lock()
	last := k.LastCommit()
	p.Unlock()
	// Recovery must find every batch of the newest commit, so none may lie in a container that it frees.
	if _, err := r.log.Commit(last, 0); err != nil {
		return false, err
	}
	if err := r.log.Program(); err != nil {
		return false, err
	}
	p.Lock()
	keptBefore, overfull, short := p.totals.Kept, r.Overfull(), r.Short()
	r.chooseSurvivors(k, dropClean)
	evicted := p.totals.Kept < keptBefore
	p.Unlock()
	if err := r.readSurvivors(k); err != nil {
		return false, r.log.LockAndFail(err)
	}
	p.Lock()
	defer p.Unlock()
	for i, s := range r.survivors {
		if i%64 == 63 {
			// Let others through.
			p.Unlock()
			p.Lock()
		}
		if err := r.copyForward(k, s); err != nil {
			return false, r.log.Fail(err)
		}
	}
	cost := len(r.survivors) + k.RecordPages()
	r.log.Release(k)
	if p.cfg.Events != nil {
		p.cfg.Events(event.Event{Op: event.Reclaim, Offset: max(r.log.FreePages()-int64(max(usable-cost, 0)/2), 0)})
	}
	p.strategy.erased(k)
	p.sealRequested()
	return overfull && evicted || short && cost < usable, nil
}

func (r *Reclaimer) chooseSurvivors(k *flashlog.Container, dropClean bool) {
	p, kept := r.p, r.p.kept.of(k)
	r.survivors = r.survivors[:0]
	k.EachLive(func(key policy.Key, page int) {
		f, stream, slot := p.File(key.File), policy.Stream(0), r.space.SlotOf(k, page)
		if kept.Has(page) && dropClean && !f.pinned {
			p.withdraw(key, k, page)
			p.totals.ForcedEvictions++
		}
		if kept.Has(page) {
			var survives bool
			if stream, survives = p.strategy.survives(key, place(k, page)); !survives {
				stream = 0
				p.disown(k, page)
			}
		}
		if kept.Has(page) || k.Dirty().Has(page) || f.pinned {
			r.survivors = append(r.survivors, survivor{key: key, stream: stream, page: r.space.PagesAt(extent.Extent{Slot: slot, Count: 1})})
		} else {
			p.drop(f, key.Block)
		}
	})
	p.sealRequested()
}

// readSurvivors fills in their pages of the buffer, and their faults. It fails only on a dead device.
func (r *Reclaimer) readSurvivors(k *flashlog.Container) error {
	flash, all := r.log.Flash, r.survivors
	if r.buffer == nil {
		r.buffer = flash.Buffer(flash.Pages)
	}
	// One read across a short gap is cheaper than two.
	const gap = 8
	for i := 0; i < len(all); {
		start, first := i, all[i].page.First
		for i++; i < len(all) && all[i].page.First-all[i-1].page.First <= gap; {
			i++
		}
		count := all[i-1].page.First + 1 - first
		unread := flash.Read(k.ID(), first, count, block.Pages(r.buffer, first, count))
		if err := unread.Fatal(); err != nil {
			return err
		}
		for j := start; j < i; j++ {
			if faults := flash.Verify(all[j].page, block.Page(r.buffer, all[j].page.First), unread); faults != nil {
				all[j].fault = &faults[0]
			}
		}
	}
	return nil
}

// copyForward moves one page, if it is still live. It fails if a dirty block cannot be moved.
func (r *Reclaimer) copyForward(k *flashlog.Container, s survivor) error {
	p, page := r.p, s.page.First
	if !k.Live().Has(page) {
		return nil
	}
	f, flags := p.File(s.key.File), p.flagsOf(k, page)
	if s.fault != nil {
		if s.fault.Err != nil && flags.dirty {
			// The page may be readable later, so its container must not be reused.
			return fmt.Errorf("read a dirty block from the cache: %w", s.fault.Err)
		}
		if p.countFault(*s.fault); s.fault.Err != nil {
			p.remove(f, s.key.Block)
			return nil
		}
	}
	// A damaged dirty block moves on as it is, so that it stays an error and does not turn into old data.
	moved := flashlog.Block{Key: s.key, Data: block.Page(r.buffer, page), Sum: s.page.Sum(0), Damaged: s.fault != nil}
	var to *flashlog.Container
	var toPage int
	if flags.dirty || !moved.Damaged {
		to, toPage = r.log.Append(s.stream, moved, r.space.Reserves.Commit)
	}
	if to == nil && flags.dirty {
		if to, toPage = r.log.Append(0, moved, 0); to == nil {
			return fmt.Errorf("%w: a dirty block cannot be moved", flashlog.ErrFull)
		}
	}
	if to == nil {
		p.totals.ForcedEvictions++
		p.remove(f, s.key.Block)
		return nil
	}
	p.occupy(f, s.key.Block, f.index.Get(s.key.Block), to, toPage, flags)
	if flags.kept {
		p.strategy.placed(s.key, place(to, toPage), place(k, page), true)
		p.sealRequested()
	}
	p.totals.CopyForwards++
	return nil
}
