package blockcache

import (
	"fmt"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// After this many victims in a row that freed next to nothing, the engine
// picks the victim; after twice as many, it also drops the clean survivors.
const patience = 8

// survivor is a block of a victim that is to be copied forward.
type survivor struct {
	key    policy.Key
	page   int
	stream policy.Stream
	// readErr is set if the page could not be read.
	readErr error
}

func (c *Cache) overfull() bool { return c.placer != nil && c.keptBlocks >= c.policyCapacity }

func (c *Cache) short() bool { return c.free.Len()+len(c.emptied) < c.reserves.goal }

func (c *Cache) reclaimDue() bool { return c.free.Len() <= c.reserves.start || c.overfull() }

// awaitRoom returns, with c.mu still held, once a block can be stored or the SSD has failed.
func (c *Cache) awaitRoom() error {
	for !c.hasRoom() && c.failure == nil {
		c.fitPolicy()
		crowded, open := c.crowded(), c.open
		c.mu.Unlock()
		// Each error below also sets c.failure.
		if c.program() == nil && c.reclaim() == nil && crowded {
			_ = c.commitThrough(open)
		}
		c.mu.Lock()
	}
	return c.failure
}

// reclaim frees containers until there are enough.
func (c *Cache) reclaim() error {
	c.reclaiming.Lock()
	defer c.reclaiming.Unlock()
	c.mu.Lock()
	due := c.reclaimDue()
	c.mu.Unlock()
	for futile, rounds := 0, 0; due; rounds++ {
		c.mu.Lock()
		short := c.short()
		// Emptied containers are of no use before their commit, so do not run dry for want of one.
		commitNow := len(c.emptied) > 0 && (!short || c.free.Len() <= c.reserves.commit+1 || c.crowded() ||
			c.following && rounds < patience && c.free.Len()+len(c.emptied) > c.reserves.data)
		var victim *container
		if due = short || c.overfull() || commitNow; due && !commitNow {
			if futile == patience {
				// All the slack may lie in open containers.
				c.sealAll()
			}
			victim = c.pickVictim(futile >= patience, short)
			c.record(Event{Op: OpVictim})
		}
		open, err := c.open, c.failure
		c.mu.Unlock()
		switch {
		case err != nil || !due:
			return err
		case commitNow:
			_, err = c.tryCommit(open, 0)
			// Others are waiting for this lock only to get past the reserve.
			if c.fairToStop(rounds) {
				return err
			}
		case victim == nil || futile > 2*patience+len(c.containers):
			err = c.fail(fmt.Errorf("%w: reclaim frees nothing", errLogFull))
		default:
			var gained bool
			if gained, err = c.empty(victim, futile >= 2*patience); gained {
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

// fairToStop ends a long pass once there is room, since busy writers could keep it going for ever.
func (c *Cache) fairToStop(rounds int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return (rounds > 4*c.reserves.goal || c.following) && c.free.Len() > c.reserves.data && !c.overfull()
}

// pickVictim takes a container off the cost lists.
func (c *Cache) pickVictim(greedy, short bool) *container {
	k := c.laggard()
	if k == nil && c.placer != nil && !greedy && c.free.Len() > c.reserves.commit {
		// A container that is all dead costs no hits, whatever the policy thinks.
		if k = c.costs.cheapest(); k != nil && (k.liveCount > 0 || !short) {
			k = nil
			if id, ok := c.placer.Victim(); ok && int(id) < len(c.containers) && c.containers[id].cost >= 0 {
				k = &c.containers[id]
			}
		}
		c.sealRequested()
	}
	if k == nil {
		k = c.cheapestUseful(short)
	}
	if k != nil {
		c.costs.remove(k)
	}
	return k
}

// laggard now and then returns a container whose cold data has kept it from its share of the wear.
func (c *Cache) laggard() *container {
	const every, gap = 16, 64
	if c.victims++; c.victims%every != 0 || c.free.Len() < c.reserves.data {
		return nil
	}
	if k := &c.containers[c.victims/every%len(c.containers)]; k.cost >= 0 && k.erases+gap < c.mostErases {
		return k
	}
	return nil
}

// cheapestUseful picks the engine's own victim. If blocks must go rather than
// space be found, it has to hold some that the policy can evict.
func (c *Cache) cheapestUseful(short bool) *container {
	for range 2 {
		for _, k := range c.costs.heads {
			if short {
				k = c.costs.cheapest()
			}
			for ; k != nil; k = k.next {
				if short || k.kept.count() > 0 {
					return k
				}
			}
		}
		c.sealAll()
	}
	return nil
}

// empty moves all that is still needed out of a victim, and reports whether that was worth the work.
//
// Readers and writers go on meanwhile:
//  1. The survivors are chosen under the lock, and read without it.
//  2. A write or a removal in between makes the page dead, and a dead page is not copied.
//  3. A reader that planned on the old page still finds it there, until the commit
//     is durable and the container is opened again. That changes uses, and the reader plans anew.
func (c *Cache) empty(k *container, dropClean bool) (gained bool, err error) {
	c.mu.Lock()
	last := k.lastCommit
	c.mu.Unlock()
	// Recovery must find every batch of the newest commit, so none may lie in a container that it frees.
	if _, err := c.tryCommit(last, 0); err != nil {
		return false, err
	}
	if err := c.program(); err != nil {
		return false, err
	}
	c.mu.Lock()
	keptBefore, overfull, short := c.keptBlocks, c.overfull(), c.short()
	survivors := c.chooseSurvivors(k, dropClean)
	evicted := c.keptBlocks < keptBefore
	c.mu.Unlock()
	pages, err := c.readSurvivors(k, survivors)
	if err != nil {
		return false, c.fail(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, s := range survivors {
		if i%64 == 63 {
			// Let hits through.
			c.mu.Unlock()
			c.mu.Lock()
		}
		switch {
		case !k.live.has(s.page):
		case s.readErr != nil && k.dirty.has(s.page):
			// The page may be readable later, so its container must not be reused.
			c.failLocked(fmt.Errorf("read a dirty block from the cache: %w", s.readErr))
			return false, c.failure
		case s.readErr != nil:
			c.stats.FlashErrors++
			c.stats.UnreadableBlocks++
			c.remove(c.fileByID(s.key.File), s.key.Block, c.slotOf(k, s.page))
		case !c.copyForward(k, s, pageOf(pages, s.page)):
			c.failLocked(fmt.Errorf("%w: a dirty block cannot be moved", errLogFull))
			return false, errLogFull
		}
	}
	cost := len(survivors) + 2*k.residentBytes/blockSize
	c.evacuate(k, c.open+1)
	k.state, k.end, k.residents, k.runs, k.sums = stateFree, 0, nil, nil, nil
	c.queue(k)
	c.emptied = append(c.emptied, k)
	if c.cfg.Recorder != nil {
		gain := max(usablePages(c.layout.Pages)-cost, 0)
		c.record(Event{Op: OpReclaim, Offset: max(c.freePages()-int64(gain/2), 0)})
	}
	if c.placer != nil {
		c.placer.Erased(policy.Container(k.id))
		c.sealRequested()
	}
	return overfull && evicted || short && cost < usablePages(c.layout.Pages), nil
}

func (c *Cache) chooseSurvivors(k *container, dropClean bool) []survivor {
	survivors := c.survivors[:0]
	k.eachLive(func(key policy.Key, page int) {
		f, stream := c.fileByID(key.File), policy.Stream(0)
		if k.kept.has(page) && dropClean && !f.is(flagPinned) {
			c.policy.Remove(key, k.place(page))
			c.disown(k, page)
			c.stats.ForcedEvictions++
		}
		if k.kept.has(page) && c.placer != nil {
			var survives bool
			if stream, survives = c.placer.Survives(key, k.place(page)); !survives {
				stream = 0
				c.disown(k, page)
			}
		}
		if k.kept.has(page) || k.dirty.has(page) || f.is(flagPinned) {
			survivors = append(survivors, survivor{key: key, page: page, stream: stream})
		} else {
			c.kill(f, key.Block)
		}
	})
	c.sealRequested()
	c.survivors = survivors
	return survivors
}

// readSurvivors returns a buffer of the whole container in which the survivors' pages are filled in.
// It marks those that cannot be read, and fails only on a dead device.
func (c *Cache) readSurvivors(k *container, survivors []survivor) ([]byte, error) {
	if c.hasBytes && c.victimBuffer == nil {
		c.victimBuffer = flashdev.Buffer(c.layout.Pages)
	}
	// One read across a short gap is cheaper than two.
	const gap = 8
	for i := 0; i < len(survivors); {
		start, first := i, survivors[i].page
		for i++; i < len(survivors) && survivors[i].page-survivors[i-1].page <= gap; {
			i++
		}
		count := survivors[i-1].page + 1 - first
		bad := c.readPages(k.id, first, count, pagesOf(c.victimBuffer, first, count))
		if err := bad.fatal(); err != nil {
			return nil, err
		}
		for j := start; j < i; j++ {
			survivors[j].readErr = bad.errorAt(survivors[j].page)
		}
	}
	return c.victimBuffer, nil
}

// copyForward moves one live page. It fails only if there is no room for a dirty block.
func (c *Cache) copyForward(k *container, s survivor, data []byte) bool {
	f, flags := c.fileByID(s.key.File), k.flagsOf(s.page)
	kind, sum := kindData, uint32(0)
	if c.hasBytes {
		if sum = k.sums[s.page]; checksum(data) != sum {
			// A damaged dirty block moves on as it is, so that it stays an error and does not turn into old data.
			c.stats.ChecksumErrors++
			kind = kindBadData
		}
	}
	var to *container
	var page int
	if flags.dirty || kind == kindData {
		to, page = c.appendBlock(s.stream, s.key, data, sum, kind, c.reserves.commit)
	}
	if to == nil && flags.dirty {
		if to, page = c.appendBlock(0, s.key, data, sum, kind, 0); to == nil {
			return false
		}
	}
	if to == nil {
		c.stats.ForcedEvictions++
		c.remove(f, s.key.Block, c.slotOf(k, s.page))
		return true
	}
	c.vacate(f, s.key.Block, k, s.page)
	c.occupy(f, s.key.Block, to, page, flags)
	if flags.kept && c.placer != nil {
		c.placer.Placed(s.key, to.place(page), k.place(s.page), true)
		c.sealRequested()
	}
	c.stats.CopyForwards++
	return true
}
