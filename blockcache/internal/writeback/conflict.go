package writeback

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file deals with changes that someone else makes in backing.

// ErrEdited is returned for a change FromCopy after someone else has changed the file. The file itself stays good.
var ErrEdited = fmt.Errorf("the file was changed directly in backing since it was read: %w", syscall.ESTALE)

// edits counts the changes that someone else has made. Its lowest bit is set if one of
// them moved the size or the mtime, and the caller has not caught up.
type edits struct{ atomic.Uint64 }

// Edits returns both. It takes no lock.
func (f *File) Edits() (generation uint64, edited bool) {
	both := f.open.edits.Load()
	return both >> 1, both&1 != 0
}

// CaughtUp says that the caller's copy of the file is of that generation. It takes no lock.
func (f *File) CaughtUp(generation uint64) {
	f.open.edits.CompareAndSwap(generation<<1|1, generation<<1)
}

func (e *edits) add(edited bool) {
	for {
		before := e.Load()
		after := before + 2
		if edited {
			after |= 1
		}
		if e.CompareAndSwap(before, after) {
			return
		}
	}
}

// refuses returns why the file cannot take a change. It needs the lock.
func (f *File) refuses(flags Flags) error {
	if f.open.stale || f.open.deserted {
		return ErrStale
	} else if _, edited := f.Edits(); edited && flags&FromCopy != 0 {
		return ErrEdited
	}
	return nil
}

// Revalidate compares the file with a fresh stat of it. If someone else changed
// it, its clean blocks go; if it also held dirty data, that is set aside, and
// this and all later calls return ErrStale.
func (f *File) Revalidate(attr hdd.Attr) error {
	f.m.place.Lock()
	stale, same := f.open.stale, !f.comparable() || f.state.Base == format.FingerprintOf(attr)
	f.m.place.Unlock()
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
	f.open.shaping.Lock()
	defer f.open.shaping.Unlock()
	_, err := f.acquireChecked(hdd.ForRead)
	if err == nil {
		f.backing().Release()
	}
	return err
}

// verified runs a read of backing, and keeps what it brings from being blended with blocks of another version.
func (f *File) verified(read func() error) error {
	before, _ := f.Edits()
	err := read()
	f.m.place.Lock()
	due := f.comparable()
	f.m.place.Unlock()
	if !due || err != nil && !errors.Is(err, ErrStale) {
		return err
	}
	if err := f.Verify(); err != nil {
		return err
	}
	if after, _ := f.Edits(); after != before {
		return reader.ErrChanged
	}
	return err
}

// Touch runs a change of ours that moves nothing but backing's ctime, such as a
// rename. The change returns the attributes that it left.
func (f *File) Touch(change func() (hdd.Attr, error)) error {
	f.open.shaping.Lock()
	defer f.open.shaping.Unlock()
	after, err := change()
	if err != nil {
		return err
	}
	f.m.place.LockForChange()
	defer f.m.place.Unlock()
	if f.sameContent(after) && evidence.Later(after.Ctime, f.state.Base.Ctime) {
		f.state.Base.Ctime = after.Ctime
		f.changed()
	}
	return nil
}

// comparable reports whether the base can tell another's change from ours. It needs the lock.
func (f *File) comparable() bool {
	// Network file systems without identities also move times after a write has returned.
	w := f.open
	return !f.orphaned && w.modified.running == 0 && !w.modified.blind && (!f.state.Is(format.Writing) || !w.traits.unstable)
}

// sameContent compares attr with the base. It needs the lock.
func (f *File) sameContent(attr hdd.Attr) bool {
	return evidence.SameContent(f.state.Identity, f.state.Base, format.FingerprintOf(attr))
}

// acquireChecked opens backing and makes sure that it is what the cache knows. The caller holds shaping.
func (f *File) acquireChecked(access hdd.Access) (hdd.Handle, error) {
	f.m.place.Lock()
	backing, stale := f.open.backing, f.open.stale
	f.m.place.Unlock()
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
	f.m.place.LockForChange()
	defer f.m.place.Unlock()
	w := f.open
	if !w.deserted && attr.IsRegular() && !f.needsRound() && f.sameContent(attr) {
		w.deserted = true
		f.orphan()
	}
	return w.deserted
}

func (f *File) compare(attr hdd.Attr) error {
	f.m.place.LockForChange()
	defer f.m.place.Unlock()
	w, now := f.open, format.FingerprintOf(attr)
	switch {
	case w.stale:
		return ErrStale
	case !f.comparable() || now == f.state.Base:
	case f.sameContent(attr) && (f.holdsData() || f.state.Is(format.Timed)), evidence.BothEmpty(f.state.Base, now) && f.holdsData():
		// Most likely a new name or mode. That is no reason to give up our changes, but enough to doubt the rest.
		f.m.place.RemoveClean(&f.blocks, block.All)
		f.state.Base, w.modified.samples, w.writerAwaited = now, evidence.Samples{}, false
		w.version++
		f.changed()
	case f.holdsData():
		f.makeStale()
		return ErrStale
	default:
		// Edits takes no lock, so whoever sees the new generation must no longer hit the old blocks.
		f.show()
		w.edits.add(!f.sameContent(attr))
		f.reset(attr)
	}
	return nil
}

// giveUp ends the file's life in backing, and returns ErrStale. Data that cannot be set aside
// stays in the cache, where no Open finds it, and each round tries again.
func (f *File) giveUp() error {
	m, w := f.m, f.open
	m.place.Lock()
	f.makeStale()
	m.table.unbind(f)
	keep, backing := f.holdsData() && !f.orphaned, w.backing
	m.place.Unlock()
	var err error
	if keep {
		err = m.cfg.Disk.SetAside(backing, f)
	}
	if err == nil {
		m.Apply(Tx{Discard: f})
		return ErrStale
	}
	m.place.LockForChange()
	first := !errors.Is(w.progress.err, ErrStale)
	unsaved := fmt.Errorf("%w, and our version cannot be set aside: %w", ErrStale, err)
	// No fingerprint matches this one, so every recovery comes to the same verdict.
	f.state.Flags, f.state.Base, w.modified.evidence = f.state.Flags&^format.Writing, format.Fingerprint{Size: format.UnknownSize}, nil
	f.changed()
	m.totals.BackingErrors++
	m.backlog.fail(f, unsaved, maxAsideDelay)
	m.place.Unlock()
	if first {
		m.cfg.Logger.Error("the file was changed directly in backing, and our version cannot be set aside; it stays in the cache",
			"file", backing.Name(), "error", err)
	}
	return unsaved
}

// AcceptLoss ends the reports of the writes that backing has lost so far, and drops a version that could not be set aside.
func (f *File) AcceptLoss() {
	f.m.place.Lock()
	w := f.open
	if w == nil {
		f.m.place.Unlock()
		return
	}
	w.direct.lostBytes, w.direct.told = nil, true
	unsaved := f.unsaved()
	f.users++
	f.m.place.Unlock()
	defer f.Close()
	if unsaved {
		w.flushing.Lock()
		defer w.flushing.Unlock()
		f.m.Apply(Tx{Discard: f})
	}
}

// unsaved reports whether giveUp has failed to set the file aside. It needs the lock.
func (f *File) unsaved() bool { return f.state.Base.Size == format.UnknownSize && f.holdsData() }

// recentChange is longer than any one write takes. It only spares old files a call.
const recentChange = 10 * time.Minute

// awaitWriter precedes a read of backing. write(2) moves the times before it copies, so
// what is read meanwhile would be cached for good under the final fingerprint. The
// writer holds the inode's lock, and a search for data waits for that.
func (f *File) awaitWriter(h hdd.Handle) {
	m, w := f.m, f.open
	m.place.Lock()
	base := f.state.Base
	w.writerAwaited = w.writerAwaited || evidence.Later(format.TimeOf(m.cfg.Now().Add(-recentChange)), base.Ctime)
	awaited := w.writerAwaited
	m.place.Unlock()
	if awaited {
		return
	}
	_, _ = h.Find(base.Size, unix.SEEK_DATA) // only the wait matters
	m.place.Lock()
	defer m.place.Unlock()
	w.writerAwaited = w.writerAwaited || f.state.Base == base
}
