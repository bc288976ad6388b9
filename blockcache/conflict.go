package blockcache

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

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
	f.cache.mu.Lock()
	backing, stale := f.work.backing, f.work.stale
	f.cache.mu.Unlock()
	if stale {
		return nil, f.giveUp()
	}
	h, err := backing.Acquire(access)
	if err == nil {
		var attr hdd.Attr
		if attr, err = backing.Stat(h); err == nil {
			err = f.compare(attr)
		} else if errors.Is(err, hdd.ErrGone) && f.desert(attr) {
			err = nil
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

// desert lets a clean file that is open live on for its readers after someone else has
// removed it. attr is what the open handle shows, or zero.
func (f *File) desert(attr hdd.Attr) bool {
	f.cache.lockForChange()
	defer f.cache.mu.Unlock()
	w := f.work
	if !w.deserted && attr.IsRegular() && !f.needsRound() && f.sameContent(f.base, fingerprintOf(attr)) {
		w.deserted = true
		f.orphan()
	}
	return w.deserted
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
	case f.sameContent(f.base, now) && (f.holdsData() || f.is(flagTimed)), f.base.stillEmpty(now) && f.holdsData():
		// Most likely a new name or mode. That is no reason to give up our changes, but enough to doubt the rest.
		c.removeRange(f, 0, endOfBlocks, false)
		f.base, w.likeness, w.awaited = now, likeness{}, false
		w.version++
		f.changed()
	case f.holdsData():
		w.stale = true
		return ErrStale
	default:
		w.edited = w.edited || !f.sameContent(f.base, now)
		f.reset(attr)
		w.generation++
	}
	return nil
}

// ErrEdited is returned for a change FromCopy after someone else has changed the file. The file itself stays good.
var ErrEdited = fmt.Errorf("the file was changed directly in backing since it was read: %w", syscall.ESTALE)

// Edits returns the count of changes that Overlay gives, and whether any that the caller
// has not CaughtUp with moved the size or the mtime.
func (f *File) Edits() (generation uint64, edited bool) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.work.generation, f.work.edited
}

// CaughtUp says that the caller's copy of the file is of that generation.
func (f *File) CaughtUp(generation uint64) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.work.edited = f.work.edited && f.work.generation != generation
}

// refuses returns why the file cannot take a change. The caller holds Cache.mu.
func (f *File) refuses(flags WriteFlags) error {
	if f.work.stale || f.work.deserted {
		return ErrStale
	} else if f.work.edited && flags&FromCopy != 0 {
		return ErrEdited
	}
	return nil
}

// giveUp ends the file's life in backing, and returns ErrStale. Data that cannot be set aside
// stays in the cache, where no Open finds it, and each round tries again.
func (f *File) giveUp() error {
	c, w := f.cache, f.work
	c.mu.Lock()
	w.stale = true
	c.unbind(f)
	keep, backing := f.holdsData() && !f.orphaned, w.backing
	c.mu.Unlock()
	var err error
	if keep {
		err = backing.SetAside(f)
	}
	if err == nil {
		f.Discard()
		return ErrStale
	}
	c.lockForChange()
	first := !errors.Is(w.stall, ErrStale)
	unsaved := fmt.Errorf("%w, and our version cannot be set aside: %w", ErrStale, err)
	// No fingerprint matches this one, so every recovery comes to the same verdict.
	f.flags, f.base, w.evidence = f.flags&^flagWriting, fingerprint{size: unknownSize}, nil
	f.changed()
	f.stalled(unsaved, maxAsideDelay)
	c.mu.Unlock()
	if first {
		c.cfg.Logger.Error("the file was changed directly in backing, and our version cannot be set aside; it stays in the cache",
			"file", backing.Name(), "error", err)
	}
	return unsaved
}

// Unsaved reports whether the file holds a version that cannot go to backing, and could not be set aside.
func (f *File) Unsaved() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.cache.hasBytes && f.base.size == unknownSize && f.holdsData()
}

// Abandon drops a version that could not be set aside.
func (f *File) Abandon() {
	f.cache.mu.Lock()
	w := f.work
	f.users++
	f.cache.mu.Unlock()
	defer f.Close()
	if w != nil {
		w.flushing.Lock()
		defer w.flushing.Unlock()
		f.Discard()
	}
}

// Discard drops all that the cache has of the file, dirty data included. It stays open, and stale.
func (f *File) Discard() {
	c := f.cache
	c.lockForChange()
	defer c.mu.Unlock()
	c.removeRange(f, 0, endOfBlocks, true)
	w := f.work
	w.stale, w.evidence = true, nil
	w.version++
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

// Lose sets aside a recovered file that cannot be put back in its place. After an
// error the file keeps its data and is Pending, and write-back tries again.
func (f *File) Lose(backing Backing) error {
	f.cache.mu.Lock()
	f.work.backing = backing
	f.cache.mu.Unlock()
	if err := f.giveUp(); f.HoldsData() {
		return err
	}
	return nil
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
	f.base, w.backing, w.vague, w.quirks = fingerprintOf(attr), backing, !attr.ID.Stable(), attr.Quirks
	f.flags |= flagTimed
	f.allowSize(attr.Size)
	f.changed()
	w.since = w.since.Add(-c.cfg.WritebackDelay)
}

// recentChange is longer than any one write takes. It only spares old files a call.
const recentChange = 10 * time.Minute

// awaitWriter precedes a read of backing. write(2) moves the times before it copies, so
// what is read meanwhile would be cached for good under the final fingerprint. The
// writer holds the inode's lock, and a search for data waits for that.
func (f *File) awaitWriter(h hdd.Handle) {
	c, w := f.cache, f.work
	c.mu.Lock()
	base := f.base
	w.awaited = w.awaited || later(timeOf(c.cfg.Now().Add(-recentChange)), base.ctime)
	awaited := w.awaited
	c.mu.Unlock()
	if awaited {
		return
	}
	_, _ = h.Find(base.size, unix.SEEK_DATA) // only the wait matters
	c.mu.Lock()
	defer c.mu.Unlock()
	w.awaited = w.awaited || f.base == base
}
