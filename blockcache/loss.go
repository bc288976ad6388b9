package blockcache

import (
	"errors"
	"slices"

	"github.com/hybridfs/hybridfs/internal/base/span"
)

// This file remembers the writes that bypassed the log and that backing then failed to sync. The
// kernel forgets those pages and says so once. We do not know which program wrote them, so
// every barrier fails until they are written again, or the user accepts the loss.

// maxTrackedRanges bounds a file's lists. Beyond it, the gaps between ranges count too.
const maxTrackedRanges = 64

// lossState is guarded by Cache.mu.
type lossState struct {
	// direct is the bytes that bypassed the log, and syncing those of them that a round has set out to sync.
	direct, syncing span.Set
	// lostBytes are not written again yet. lost is the failure, and told is set once a barrier has reported it.
	lostBytes span.Set
	lost      error
	told      bool
}

// loss is what a barrier has to report, or nil.
func (l *lossState) loss() error {
	if l.told && len(l.lostBytes) == 0 {
		return nil
	}
	return l.lost
}

func union(a, b span.Set) span.Set {
	for _, s := range b {
		a = a.Add(s.From, s.To).Coarsen(maxTrackedRanges)
	}
	return a
}

// replaced tells of bytes whose old content no longer matters.
func (l *lossState) replaced(from, to int64) { l.lostBytes = l.lostBytes.Remove(from, to) }

// cut tells of a truncation.
func (l *lossState) cut(size int64) {
	l.replaced(size, noEnd)
	l.direct, l.syncing = l.direct.Remove(size, noEnd), l.syncing.Remove(size, noEnd)
}

// SyncFailed tells of a failed fsync of the backing file that the caller made.
// The kernel reports such a failure once, so no round under way may count as a success.
func (f *File) SyncFailed(err error) {
	f.cache.lockForChange()
	defer f.cache.mu.Unlock()
	f.syncFailed(err)
}

func (f *File) syncFailed(err error) {
	w := f.work
	if errors.Is(err, ErrNamesUnsynced) {
		return
	}
	w.version++
	w.failedSyncs++
	w.lastSyncError, w.likeness, w.forgotten = err, likeness{}, true
	if w.directs > max(w.directsSynced, w.directsFailed) || w.bypassing {
		f.cache.removeRange(f, 0, endOfBlocks, false)
		w.directsFailed, w.distrusted = w.directs, true
		w.lossState = lossState{lostBytes: union(w.lostBytes, union(w.direct, w.syncing)), lost: err}
		if !slices.Contains(f.cache.losses, f) {
			f.cache.losses = append(f.cache.losses, f)
		}
	}
}

// Losses returns the files on which a barrier would report lost writes.
func (c *Cache) Losses() []Stall {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.losses = slices.DeleteFunc(c.losses, func(f *File) bool { return f.work == nil || f.work.loss() == nil || f.orphaned })
	var losses []Stall
	for _, f := range c.losses {
		losses = append(losses, Stall{Backing: f.work.backing, Err: f.work.lost})
	}
	return losses
}

// AcceptLoss ends the reports of the writes that backing has lost so far.
func (f *File) AcceptLoss() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.work.lostBytes, f.work.told = nil, true
}
