package blockcache

import (
	"errors"
	"fmt"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file deals with changes that someone else makes in backing.

// Revalidate compares the file with a fresh stat of it. If someone else changed
// it, its clean blocks go; if it also held dirty data, that is set aside, and
// this and all later calls return ErrStale.
func (f *File) Revalidate(attr hdd.Attr) error {
	c := f.cache
	c.mu.Lock()
	w := f.work
	stale, same := w.stale, !f.comparable() || f.base == fingerprintOf(attr)
	c.mu.Unlock()
	if stale {
		return ErrStale
	} else if same {
		return nil
	}
	// The stat may be older than a change of our own.
	return f.Verify()
}

// Verify is Revalidate with a stat of its own. It also notices that the file is gone.
func (f *File) Verify() error {
	w := f.work
	w.shaping.Lock()
	defer w.shaping.Unlock()
	_, err := f.acquireChecked(hdd.ForRead)
	if err == nil {
		f.backing().Release()
	}
	return err
}

// comparable reports whether base can tell another's change from ours.
func (f *File) comparable() bool {
	// Network file systems without identities also move times after a write has returned.
	return !f.orphaned && f.work.modifying == 0 && !f.work.blind && (!f.is(flagWriting) || !f.work.vague)
}

// acquireChecked opens backing and makes sure that it is what the cache knows. The caller holds shaping.
func (f *File) acquireChecked(access hdd.Access) (hdd.Handle, error) {
	backing := f.backing()
	h, err := backing.Acquire(access)
	if err == nil {
		var attr hdd.Attr
		if attr, err = backing.Stat(h); err == nil {
			err = f.compare(attr)
		}
		if err != nil {
			backing.Release()
		}
	}
	if errors.Is(err, hdd.ErrGone) || errors.Is(err, ErrStale) {
		return nil, f.giveUp()
	}
	return h, err
}

func (f *File) compare(attr hdd.Attr) error {
	c := f.cache
	c.lockForChange()
	defer c.mu.Unlock()
	w, now := f.work, fingerprintOf(attr)
	switch {
	case w.stale:
		return ErrStale
	case !f.comparable() || now == f.base:
	case f.base.sameContent(now) && (f.holdsData() || f.is(flagTimed)):
		// Most likely a new name or mode. That is no reason to give up our changes, but enough to doubt the rest.
		c.removeRange(f, 0, endOfBlocks, false)
		f.base = now
		w.version++
		f.changed()
	case f.holdsData():
		w.stale = true
		return ErrStale
	default:
		f.reset(attr)
		w.generation++
	}
	return nil
}

// giveUp ends the file's life in the cache, and returns ErrStale once no data depends on it.
func (f *File) giveUp() error {
	c := f.cache
	c.mu.Lock()
	f.work.stale = true
	keep := f.holdsData() && !f.orphaned
	backing := f.work.backing
	c.mu.Unlock()
	if keep {
		if err := backing.SetAside(f); err != nil {
			return fmt.Errorf("someone else changed the file, and our version cannot be set aside: %w", err)
		}
	}
	f.Discard()
	return ErrStale
}

// Discard drops all that the cache has of the file, dirty data included. It stays open, and stale.
func (f *File) Discard() {
	c := f.cache
	c.lockForChange()
	defer c.mu.Unlock()
	c.removeRange(f, 0, endOfBlocks, true)
	f.work.stale = true
	f.work.version++
	f.flags, f.backed = 0, f.size
	f.orphan()
	c.fitPolicy()
}

// Recovered opens and returns the files to which backing is still owed
// something. Each needs Reattach, Lose or Discard before Resume.
func (c *Cache) Recovered() []*File {
	c.mu.Lock()
	defer c.mu.Unlock()
	var files []*File
	for _, f := range c.files {
		if f.work != nil {
			f.users++
			files = append(files, f)
		}
	}
	sortByID(files)
	return files
}

// Lose sets aside a recovered file that cannot be put back in its place.
func (f *File) Lose(backing Backing) error {
	f.cache.mu.Lock()
	f.work.backing = backing
	f.cache.mu.Unlock()
	if err := f.giveUp(); !errors.Is(err, ErrStale) {
		return err
	}
	return nil
}

// Foreign reports whether someone else has changed a recovered file since the crash.
func (f *File) Foreign(attr hdd.Attr) bool {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if !f.is(flagWriting) {
		// A write-back that a failed SSD could not announce ends with exactly our size and time.
		now := fingerprintOf(attr)
		return !f.base.sameContent(now) && !now.sameContent(fingerprint{size: f.size, mtime: f.mtime})
	}
	// Our own writes can only have stamped a time between base's ctime and the lease.
	backdated := attr.Mtime.Sec < f.base.ctime.Sec-1 && later(attr.Ctime, c.crashLease)
	return attr.Mtime != f.mtime && attr.Mtime != f.base.mtime && (backdated || c.WrittenSinceCrash(attr))
}

// WrittenSinceCrash reports whether a backing file was written after the last mount can have been alive.
func (c *Cache) WrittenSinceCrash(attr hdd.Attr) bool {
	return later(attr.Mtime, c.crashLease) && later(attr.Ctime, c.crashLease)
}

// Reattach joins a recovered file to the backing file that attr describes,
// which is the same one or an empty one made in its place.
func (f *File) Reattach(identity hdd.Identity, attr hdd.Attr, backing Backing) {
	c := f.cache
	c.lockForChange()
	defer c.mu.Unlock()
	w := f.work
	if f.is(flagWriting) || f.base != fingerprintOf(attr) {
		c.removeRange(f, 0, endOfBlocks, false)
	}
	switch {
	case f.is(flagCut):
		f.backed = min(f.backed, attr.Size)
	case f.size == f.backed:
		// Writes that bypassed the log count as far as they reached the disk.
		end := attr.Size
		for e := range w.dirty.between(blockOf(attr.Size), endOfBlocks) {
			end = max(end, min(offsetOf(e.end()), f.size))
		}
		f.size, f.backed = end, attr.Size
	default:
		f.size, f.backed = max(f.size, attr.Size), attr.Size
	}
	// Backing may be shorter than it was when these were cached.
	c.removeRange(f, blocksFor(f.size), endOfBlocks, false)
	c.unbind(f)
	if old := c.byIdentity[identity]; old != nil {
		c.disuse(old)
	}
	f.identity, c.byIdentity[identity] = identity, f
	f.base, w.backing, w.vague = fingerprintOf(attr), backing, !attr.ID.Stable()
	f.flags |= flagTimed
	f.changed()
	w.since = w.since.Add(-c.cfg.WritebackDelay)
}
