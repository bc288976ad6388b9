package blockcache

import (
	"errors"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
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
	// After a failure, a block that cannot be read would then become a hole.
	grown := f.size > f.backed && (!f.dirtyIn(blockOf(f.size-1), endOfBlocks) || f.cache.failure != nil)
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
	if err := f.writeBack(neededRound); err != nil && (!errors.Is(err, errDirtyLost) || f.inTheWay(from, to)) {
		return err
	}
	return nil
}

// directChange is the reach of a change that bypasses the log.
type directChange struct {
	// Span is the bytes that it replaces, and data is what a write puts there.
	span.Span
	data []byte
	// size is what it may make backing's.
	size int64
}

// bypass makes a change straight in backing. The change itself must drop or
// replace the cached blocks that it touches. The caller holds changing.
func (f *File) bypass(flags WriteFlags, reach directChange, change func(h hdd.Handle) error) error {
	c, w := f.cache, f.work
	var made bool
	var before hdd.Time
	return f.modify(flags, &reach, func(h hdd.Handle) error {
		c.mu.Lock()
		w.bypassing, before = true, f.base.mtime
		w.version++
		failedSyncs := w.failedSyncs
		w.direct = w.direct.Add(reach.From, min(reach.To, reach.size)).Coarsen(maxTrackedRanges)
		c.mu.Unlock()
		err := change(h)
		if err == nil && w.quirks.Has(hdd.WritesKeepTime) && flags&KeepMtime == 0 {
			err = setMtime(h, timeOf(c.cfg.Now()))
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if made = err == nil; made && w.failedSyncs == failedSyncs {
			w.replaced(reach.From, reach.To)
		}
		w.cut(f.size)
		return err
	}, func(now fingerprint) {
		if !w.bypassing {
			return
		}
		w.version++
		w.directs++
		w.dataTicket, w.lastWrite = c.open, c.cfg.Now()
		switch {
		case flags&KeepMtime != 0:
			f.flags |= flagTimed
		case w.blind:
			f.mtime, f.flags = timeOf(w.lastWrite), f.flags|flagTimed
		case made || now.mtime != before:
			// After a change that had no effect, backing's time may be older than the one that it is owed.
			f.mtime = now.mtime
		}
		w.bypassing = false
		c.awaitSync(f)
	})
}

// modify runs change between beginModifying and endModifying, which gets update.
// reach is nil for a change to the times alone.
func (f *File) modify(flags WriteFlags, reach *directChange, change func(h hdd.Handle) error, update func(now fingerprint)) error {
	c, w := f.cache, f.work
	access, depth := hdd.ForRead, ofOpening
	if reach != nil {
		access, depth = hdd.ForWrite, ofEnds
	}
	h, err := f.beginModifying(access, depth)
	if err != nil {
		return err
	}
	defer f.backing().Release()
	c.mu.Lock()
	if err = f.refuses(flags); err == nil && reach != nil {
		f.allowDirect(*reach)
	}
	announced := f.announcement()
	c.mu.Unlock()
	if err == nil && c.commitThrough(announced) != nil {
		if err = c.leaveLog(); err == nil {
			err = f.revoke()
		}
		if err == nil {
			c.outdate([]job{{file: f, backing: f.backing(), handle: h, readOnly: access == hdd.ForRead}})
		}
	}
	w.shaping.Lock()
	defer w.shaping.Unlock()
	if err == nil {
		err = change(h)
	}
	f.endModifying(h, update)
	return err
}

// beginModifying opens backing, checks it, and sets the writing flag. The change may start once
// the evidence allows for it and the announcement is durable. It ends with endModifying and Release.
func (f *File) beginModifying(access hdd.Access, depth sampling) (hdd.Handle, error) {
	c, w := f.cache, f.work
	w.shaping.Lock()
	defer w.shaping.Unlock()
	h, err := f.acquireChecked(access)
	if err != nil {
		return nil, err
	}
	f.sampleBacking(h, depth)
	c.lockForChange()
	defer c.mu.Unlock()
	w.modifying++
	if !f.is(flagWriting) {
		f.flags |= flagWriting
		f.changed()
	}
	if f.needsEvidence() && (w.evidence == nil || !w.evidence.begun) {
		f.restartEvidence()
	}
	if w.evidence != nil && access == hdd.ForWrite {
		w.evidence.begun = true
	}
	return h, nil
}

// announcement is the commit that a change to backing must wait for. The caller holds Cache.mu.
func (f *File) announcement() commitNo {
	c, w := f.cache, f.work
	switch {
	case f.orphaned:
		// The disk may yet undo the unlink, and recovery must not then find the old fingerprint.
		return w.announced
	case f.home == nil && !c.cfg.WritePolicy.Absorbs() && c.failure == nil:
		// No crash can find the file in the log without the flag.
		return 0
	case c.failure != nil, f.loggedFlags&flagWriting == 0:
		return c.open
	}
	return w.announced
}

// endModifying takes backing's new fingerprint for our own, and runs update under the lock. The caller holds shaping.
func (f *File) endModifying(h hdd.Handle, update func(now fingerprint)) {
	c, w := f.cache, f.work
	attr, err := h.Stat()
	c.lockForChange()
	defer c.mu.Unlock()
	if w.blind = err != nil; !w.blind {
		f.base = fingerprintOf(attr)
	}
	w.modifying--
	update(f.base)
	f.changed()
}
