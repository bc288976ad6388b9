package writeback

import (
	"errors"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// This file makes the changes that bypass the log, and remembers those that backing then failed to
// sync. The kernel forgets such pages and says so once. We do not know which program wrote them, so
// every barrier fails until they are written again, or the user accepts the loss.

// ErrNamesUnsynced marks a Disk.Sync that has to be repeated, but is no sign that the file's writes are lost.
var ErrNamesUnsynced = errors.New("changes to backing's names could not be synced")

// maxTrackedRanges bounds a file's lists. Beyond it, the gaps between ranges count too.
const maxTrackedRanges = 64

// directWrites is a file's changes that bypassed the log.
type directWrites struct {
	// running is set during one.
	running bool
	// Of those made so far, the first synced are durable. The first failed have met a
	// failed sync; what is left of them, such as the size, is still owed one.
	made, synced, failed uint64
	// timeSet is set while the mtime was set without the log, and backing has not synced it.
	timeSet bool
	// listed is set while the file is in backlog.unsynced.
	listed bool

	// written is their bytes, and syncing those of them that a round has set out to sync.
	written, syncing span.Set
	// lostBytes are not written again yet. lost is the failure, and told is set once a barrier has reported it.
	lostBytes span.Set
	lost      error
	told      bool
	// distrusted is set once backing may show bytes that its disk does not have. They are not cached again.
	distrusted bool
}

// failedSyncs is the syncs of a backing file that have failed.
type failedSyncs struct {
	count uint64
	last  error
	// forgotten is set while backing may show dirty blocks that its disk lacks, from a failure until all are written again.
	forgotten bool
}

func (d *directWrites) unsynced() bool { return d.made > d.synced }

// loss is what a barrier has to report, or nil.
func (d *directWrites) loss() error {
	if d.told && len(d.lostBytes) == 0 {
		return nil
	}
	return d.lost
}

// replaced tells of bytes whose old content no longer matters.
func (d *directWrites) replaced(from, to int64) { d.lostBytes = d.lostBytes.Remove(from, to) }

// cut tells of a truncation.
func (d *directWrites) cut(size int64) {
	d.replaced(size, evidence.NoEnd)
	d.written, d.syncing = d.written.Remove(size, evidence.NoEnd), d.syncing.Remove(size, evidence.NoEnd)
}

// beginSync returns how many changes the sync will cover.
func (d *directWrites) beginSync() uint64 {
	d.syncing, d.written = union(d.syncing, d.written), nil
	return d.made
}

// lose takes in a failed sync, and reports whether it has cost any of the changes.
func (d *directWrites) lose(err error) bool {
	if d.made <= max(d.synced, d.failed) && !d.running {
		return false
	}
	d.lostBytes = union(d.lostBytes, union(d.written, d.syncing))
	d.failed, d.written, d.syncing, d.lost, d.told, d.distrusted = d.made, nil, nil, err, false, true
	return true
}

func union(a, b span.Set) span.Set {
	for _, s := range b {
		a = a.Add(s.From, s.To).Coarsen(maxTrackedRanges)
	}
	return a
}

// SyncFailed tells of a failed fsync of the backing file that the caller made.
func (f *File) SyncFailed(err error) {
	f.m.place.LockForChange()
	defer f.m.place.Unlock()
	f.syncFailed(err)
}

// syncFailed needs the lock.
func (f *File) syncFailed(err error) {
	m, w := f.m, f.open
	if errors.Is(err, ErrNamesUnsynced) {
		return
	}
	w.version++
	w.syncs, w.modified.samples = failedSyncs{w.syncs.count + 1, err, true}, evidence.Samples{}
	if w.direct.lose(err) {
		m.place.RemoveClean(&f.blocks, block.All)
		if !slices.Contains(m.losses, f) {
			m.losses = append(m.losses, f)
		}
	}
}

func (f *File) inTheWay(r block.Range) bool {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	// A direct change may raise Backed. Unless a dirty block ends the file, nothing would then say that its size is owed.
	// After a failure, a block that cannot be read would then become a hole.
	s := &f.state
	grown := s.Size > s.Backed && (!f.blocks.DirtyIn(block.Onward(block.At(s.Size-1))) || f.m.log.Err() != nil)
	return grown || s.Is(format.Cut) || f.blocks.DirtyIn(r)
}

// clearWay writes the file back if the log holds anything that a direct change
// to r would cancel. Were the cancellation to become durable before the
// change, a power cut would lose both. The caller holds changing.
func (f *File) clearWay(r block.Range) error {
	if !f.inTheWay(r) {
		return nil
	}
	f.open.flushing.Lock()
	defer f.open.flushing.Unlock()
	if !f.inTheWay(r) {
		return nil
	}
	// A damaged block elsewhere in the file is no obstacle.
	if err := f.writeBack(neededRound); err != nil && (!errors.Is(err, reader.ErrDirtyLost) || f.inTheWay(r)) {
		return err
	}
	return nil
}

// bypass makes a change straight in backing. The change itself must drop or
// replace the cached blocks that it touches. The caller holds changing.
func (f *File) bypass(flags Flags, reach evidence.Direct, change func(h hdd.Handle) error) error {
	m, w, d := f.m, f.open, &f.open.direct
	var made bool
	var before hdd.Time
	return f.modify(flags, &reach, func(h hdd.Handle) error {
		m.place.Lock()
		d.running, before = true, f.state.Base.Mtime
		w.version++
		failedSyncs := w.syncs.count
		d.written = d.written.Add(reach.From, min(reach.To, reach.Size)).Coarsen(maxTrackedRanges)
		m.place.Unlock()
		err := change(h)
		if err == nil && w.traits.quirks.Has(hdd.WritesKeepTime) && flags&KeepMtime == 0 {
			err = setMtime(h, format.TimeOf(m.cfg.Now()))
		}
		m.place.Lock()
		defer m.place.Unlock()
		if made = err == nil; made && w.syncs.count == failedSyncs {
			d.replaced(reach.From, reach.To)
		}
		d.cut(f.state.Size)
		return err
	}, func() {
		if !d.running {
			return
		}
		w.version++
		d.made++
		w.commits.data, w.writes.last = m.log.Open(), m.cfg.Now()
		switch s := &f.state; {
		case flags&KeepMtime != 0:
			s.Flags |= format.Timed
		case w.modified.blind:
			s.Mtime, s.Flags = format.TimeOf(w.writes.last), s.Flags|format.Timed
		case made || s.Base.Mtime != before:
			// After a change that had no effect, backing's time may be older than the one that it is owed.
			s.Mtime = s.Base.Mtime
		}
		d.running = false
		m.awaitSync(f)
	})
}
