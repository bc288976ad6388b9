package flashlog

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Reserves are levels of the free list, in containers.
type Reserves struct {
	// Commit is kept for commits, which must be able to log every container's state.
	Commit int
	// Data is the level at which new blocks are no longer taken.
	Data int
	// Reclaim starts at Start and runs to Goal, so that several victims share one sync.
	Start, Goal int
}

// ReservesOf returns the levels for a device of so many containers.
func ReservesOf(containers int) Reserves {
	commit := 1 + containers/4096
	batch := min(max(containers/256, 1), 8)
	return Reserves{Commit: commit, Data: commit + 2, Start: commit + 2 + batch, Goal: commit + 2 + 2*batch}
}

// UsablePages leaves out what headers and the summary take when every block is a run of its own.
func UsablePages(pages int) int { return pages - 3 - pages/128 }

// CheckGeometry says why no log can work on a device, or returns nil.
func CheckGeometry(g flashdev.Geometry) error {
	if err := format.CheckGeometry(g); err != nil {
		return err
	}
	if g.Containers <= ReservesOf(g.Containers).Goal+1 {
		return fmt.Errorf("a cache of %d containers is too small to work", g.Containers)
	}
	return nil
}

// Space is the containers, and which of them are free or can be freed.
type Space struct {
	Reserves   Reserves
	pages      extent.Slot
	containers []Container
	free       flashdev.FreeList
	// released containers become free when the commit that says so is durable.
	released   []*Container
	costs      costLists
	lastEpoch  format.Epoch
	mostErases uint32
}

func newSpace(geo flashdev.Geometry) Space {
	s := Space{
		Reserves: ReservesOf(geo.Containers), pages: extent.Slot(geo.Pages), containers: make([]Container, geo.Containers),
		costs: costLists{heads: make([]*Container, geo.Pages+1), tails: make([]*Container, geo.Pages+1)},
	}
	for i := range s.containers {
		s.containers[i].id, s.containers[i].cost = flashdev.Container(i), -1
	}
	return s
}

func (s *Space) begin(epoch format.Epoch) {
	s.lastEpoch = epoch
	for i := range s.containers {
		if k := &s.containers[i]; k.state == format.Free {
			k.runs = nil
			k.use.Store(nil)
			s.free.Put(k.id, k.erases)
		}
	}
	for _, k := range s.Used() {
		s.costs.add(k)
	}
}

// Used returns the containers that are not free, oldest first.
func (s *Space) Used() []*Container {
	var used []*Container
	for i := range s.containers {
		if k := &s.containers[i]; k.state != format.Free {
			used = append(used, k)
		}
	}
	slices.SortFunc(used, func(a, b *Container) int { return cmp.Compare(a.epoch, b.epoch) })
	return used
}

// Container needs no lock.
func (s *Space) Container(id flashdev.Container) *Container { return &s.containers[id] }

// SlotOf needs no lock.
func (s *Space) SlotOf(k *Container, page int) extent.Slot {
	return extent.Slot(k.id)*s.pages + extent.Slot(page)
}

// Locate is the inverse of SlotOf, and needs no lock.
func (s *Space) Locate(slot extent.Slot) (k *Container, page int) {
	return &s.containers[slot/s.pages], int(slot % s.pages)
}

// Free counts the containers that can be opened now, and Released those that the open commit will add.
func (s *Space) Free() int     { return s.free.Len() }
func (s *Space) Released() int { return len(s.released) }

// MostErases is the highest erase count among the containers that this mount has opened.
func (s *Space) MostErases() uint32 { return s.mostErases }

func (s *Space) open(stream policy.Stream) *Container {
	id, _ := s.free.Take()
	k, number := &s.containers[id], uint32(1)
	if last := k.use.Load(); last != nil {
		number += last.number
	}
	if k.epoch != 0 {
		k.erases++
	}
	s.mostErases = max(s.mostErases, k.erases)
	s.lastEpoch++
	k.state, k.stream, k.epoch, k.end = format.Open, stream, s.lastEpoch, 0
	k.renew(int(s.pages), number)
	return k
}

// freeReleased follows the commit that has released so many containers.
func (s *Space) freeReleased(count int) {
	for _, k := range s.released[:count] {
		s.free.Put(k.id, k.erases)
	}
	s.released = s.released[count:]
}

// Cheapest returns the reclaimable container that has the least to move, or nil.
func (s *Space) Cheapest() *Container {
	l := &s.costs
	for ; l.lowest < len(l.heads); l.lowest++ {
		if k := l.heads[l.lowest]; k != nil {
			return k
		}
	}
	return nil
}

// ByCost yields the reclaimable containers, the cheapest first.
func (s *Space) ByCost(yield func(*Container) bool) {
	for _, k := range s.costs.heads {
		for ; k != nil; k = k.next {
			if !yield(k) {
				return
			}
		}
	}
}

// Claim makes a reclaimable container the caller's victim. Log.Release or Unclaim follows.
func (s *Space) Claim(k *Container) { s.costs.remove(k) }

// Unclaim gives back a victim that was not needed.
func (s *Space) Unclaim(k *Container) { s.costs.add(k) }

// Release frees a victim without live pages, once the open commit is durable.
func (l *Log) Release(k *Container) {
	for _, x := range k.residents {
		if x.LogEntry().home == k {
			l.Queue(x)
		}
	}
	k.state, k.end, k.residents, k.runs = format.Free, 0, nil, nil
	l.Queue(k)
	l.Space.released = append(l.Space.released, k)
}

// costLists sorts the possible victims by the pages that reclaiming them would write.
// Equals take turns, or some would never be erased.
type costLists struct {
	heads, tails []*Container
	// lowest is at or below the first list that is not empty.
	lowest int
}

func (l *costLists) add(k *Container) {
	k.cost = min(k.liveCount+k.RecordPages(), len(l.heads)-1)
	k.prev, k.next = l.tails[k.cost], nil
	if k.prev != nil {
		k.prev.next = k
	} else {
		l.heads[k.cost] = k
	}
	l.tails[k.cost] = k
	l.lowest = min(l.lowest, k.cost)
}

func (l *costLists) remove(k *Container) {
	if k.prev != nil {
		k.prev.next = k.next
	} else {
		l.heads[k.cost] = k.next
	}
	if k.next != nil {
		k.next.prev = k.prev
	} else {
		l.tails[k.cost] = k.prev
	}
	k.cost, k.prev, k.next = -1, nil, nil
}

// update re-sorts k, if it is listed.
func (l *costLists) update(k *Container) {
	if k.cost >= 0 {
		l.remove(k)
		l.add(k)
	}
}
