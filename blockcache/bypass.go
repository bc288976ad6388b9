package blockcache

import (
	"errors"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file brackets every change that we make to a backing file.

func (f *File) dirtyIn(from, to blockNo) bool {
	e, ok := f.work.dirty.next(from)
	return ok && e.block < to
}

func (f *File) inTheWay(from, to blockNo) bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	// A direct change may raise backed. Unless a dirty block ends the file, nothing would then say that its size is owed.
	grown := f.size > f.backed && !f.dirtyIn(blockOf(f.size-1), endOfBlocks)
	return grown || f.is(flagCut) || f.dirtyIn(from, to)
}

// clearWay writes the file back if the log holds anything that a direct change
// to [from, to) would cancel. Were the cancellation to become durable before
// the change, a power cut would lose both. The caller holds changing.
func (f *File) clearWay(from, to blockNo) error {
	if !f.inTheWay(from, to) {
		return nil
	}
	f.work.flushing.Lock()
	defer f.work.flushing.Unlock()
	return f.clearWayFlushing(from, to)
}

func (f *File) clearWayFlushing(from, to blockNo) error {
	if !f.inTheWay(from, to) {
		return nil
	}
	// A damaged block elsewhere in the file is no obstacle.
	if err := f.writeBack(wholeRound); err != nil && (!errors.Is(err, errDirtyLost) || f.inTheWay(from, to)) {
		return err
	}
	return nil
}

// bypass makes a change straight in backing. The change itself must drop or
// replace the cached blocks that it touches. The caller holds changing.
func (f *File) bypass(flags WriteFlags, change func(h hdd.Handle) error) error {
	c, w := f.cache, f.work
	var made bool
	var before hdd.Time
	return f.modify(hdd.ForWrite, func(h hdd.Handle) error {
		c.mu.Lock()
		w.bypassing, before = true, f.base.mtime
		w.version++
		c.mu.Unlock()
		err := change(h)
		made = err == nil
		return err
	}, func(now fingerprint) {
		w.version++
		w.directs++
		w.dataTicket, w.lastWrite = c.open, c.cfg.Now()
		switch {
		case flags&KeepMtime != 0:
			f.flags |= flagTimed
		case w.blind:
			f.mtime, f.flags = timeOf(w.lastWrite), f.flags|flagTimed
		case made || w.bypassing && now.mtime != before:
			// After a change that had no effect, backing's time may be older than the one that it is owed.
			f.mtime = now.mtime
		}
		w.bypassing = false
		c.awaitSync(f)
	})
}

// modify runs change between beginModifying and endModifying, which gets update.
func (f *File) modify(access hdd.Access, change func(h hdd.Handle) error, update func(now fingerprint)) error {
	h, announced, err := f.beginModifying(access)
	if err != nil {
		return err
	}
	defer f.backing().Release()
	if f.cache.commitThrough(commitNo(announced)) != nil {
		if err = f.cache.leaveLog(); err == nil {
			f.revoke()
			f.cache.outdate([]job{{file: f, backing: f.backing(), handle: h, readOnly: access == hdd.ForRead}})
		}
	}
	f.work.shaping.Lock()
	defer f.work.shaping.Unlock()
	if err == nil {
		err = change(h)
	}
	f.endModifying(h, update)
	return err
}

// beginModifying opens backing, checks it, and announces the change in the log.
// The change may start once the ticket is durable, and ends with endModifying and Release.
func (f *File) beginModifying(access hdd.Access) (hdd.Handle, Ticket, error) {
	c, w := f.cache, f.work
	w.shaping.Lock()
	defer w.shaping.Unlock()
	h, err := f.acquireChecked(access)
	if err != nil {
		return nil, 0, err
	}
	c.lockForChange()
	defer c.mu.Unlock()
	w.modifying++
	if c.modifying++; c.modifying == 1 && w.absorbed {
		c.wakeLog.ring()
	}
	if !f.is(flagWriting) {
		f.flags |= flagWriting
		f.changed()
	}
	switch {
	case f.orphaned:
		// The disk may yet undo the unlink, and recovery must not then find the old fingerprint.
		return h, Ticket(w.announced), nil
	case f.home == nil && !c.cfg.WritePolicy.Absorbs() && c.failure == nil:
		// No crash can find the file in the log without the flag.
		return h, 0, nil
	case c.failure != nil, f.loggedFlags&flagWriting == 0, (w.absorbed || c.cfg.WritePolicy.Absorbs()) && c.leaseRunsOut():
		return h, Ticket(c.open), nil
	}
	return h, Ticket(w.announced), nil
}

// endModifying takes backing's new fingerprint for our own, and runs update under the lock. The caller holds shaping.
func (f *File) endModifying(h hdd.Handle, update func(now fingerprint)) {
	c, w := f.cache, f.work
	attr, err := h.Stat()
	c.lockForChange()
	defer c.mu.Unlock()
	if w.blind = err != nil; !w.blind {
		if attr.Ctime != f.base.ctime {
			c.noteClock(attr)
		}
		f.base = fingerprintOf(attr)
	}
	w.modifying--
	c.modifying--
	update(f.base)
	f.changed()
}
