package blockcache

import "cmp"

// Scope says what a barrier covers.
type Scope uint8

const (
	// Everything is fsync.
	Everything Scope = iota
	// DataOnly is fdatasync: a change to the times alone need not be made durable.
	DataOnly
)

// Barrier makes the file's earlier writes, and all earlier notes, as durable as
// the write policy promises. It reports whether it had to sync backing, and so the file's names.
func (f *File) Barrier(scope Scope) (syncedBacking bool, err error) {
	c, w := f.cache, f.work
	c.mu.Lock()
	f.counters.barriers++
	c.stats.Barriers++
	c.record(Event{Op: OpBarrier, File: f.id, Size: f.size})
	skip, stale := c.cfg.WritePolicy == Unsafe || f.orphaned, w.stale
	logOnly := c.cfg.WritePolicy == Persist && c.failure == nil
	bypassed, cut := w.directs > w.directsSynced, f.is(flagCut)
	bypassed = bypassed || logOnly && scope == Everything && w.timeBypassed
	owed := f.holdsData() || bypassed || scope == Everything && f.is(flagTimed)
	if !logOnly && owed && !skip {
		c.lastDiskBarrier = c.cfg.Now()
	}
	ticket := w.ticket
	if scope == DataOnly && logOnly && !bypassed {
		ticket = min(ticket, w.dataTicket)
	}
	if ticket = max(ticket, c.lastNote); !w.absorbed && !c.cfg.WritePolicy.Absorbs() {
		ticket = 0
	}
	c.mu.Unlock()
	switch {
	case stale:
		return false, ErrStale
	case skip: // but a loss is still reported
	case logOnly && bypassed:
		syncedBacking, err = true, f.lockedRound(round{awaited: true})
	case !logOnly && owed:
		syncedBacking, err = true, f.lockedRound(round{budget: allBlocks, scope: scope, awaited: true})
		if cut {
			// Recovery must not cut the file again: what follows the cut would then be on flash alone.
			ticket = max(ticket, c.latest())
		}
	}
	// Even where backing has it all, the log must not be left holding an older version.
	if err == nil && !skip && c.commitThrough(ticket) != nil {
		if err = c.leaveLog(); err == nil {
			// Leaving again revokes what the round has outdated.
			syncedBacking, err = true, cmp.Or(f.lockedRound(wholeRound), c.leaveLog(), f.revokeIfAhead())
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	err, w.told = cmp.Or(err, w.loss()), true
	return syncedBacking, err
}

// Flush writes the file back, and returns once the log knows.
func (f *File) Flush() error {
	if err := f.lockedRound(wholeRound); err != nil {
		return err
	}
	return f.cache.Commit()
}

// DirectoryBarrier makes all earlier notes durable, and counts as a barrier.
func (c *Cache) DirectoryBarrier() error {
	c.mu.Lock()
	c.stats.Barriers++
	ticket := c.lastNote
	c.mu.Unlock()
	if c.cfg.WritePolicy == Unsafe {
		return nil
	}
	return c.Await(Ticket(ticket))
}
