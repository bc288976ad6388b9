package writeback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
)

// This file decides what is written back when.

const (
	// A round takes at most so many blocks, so that space comes free steadily.
	roundBlocks = 16384
	// settleDelay caps the wait for the sync that makes written-through blocks outlive a crash.
	settleDelay = 5 * time.Second
	// Write-back waits for a lull in barriers, for at most so many more delays and so long.
	barrierLull  = 200 * time.Millisecond
	maxDeferrals = 3
	maxDeferral  = 25 * time.Second
	// yieldTime is how long a background write waits for reads of backing to finish.
	yieldTime = 20 * time.Millisecond
)

// dirtyLoad is the space, in blocks, that only write-back can free. It needs the lock, as do the next four.
func (m *Manager) dirtyLoad() int {
	return m.place.Totals().Dirty + 2*(m.log.Users.Bytes()+m.backlog.len()*flashlog.RecordBytes)/block.Size
}

// dirtyLimit is the load from which writes go straight to backing.
func (m *Manager) dirtyLimit() int { return max(m.place.Capacity()-m.place.Totals().Pinned, 0) * 2 / 3 }

// RecordsCrowd reports that user records take too much of the cache.
func (m *Manager) RecordsCrowd() bool { return m.log.Users.Bytes() > m.place.Capacity()*block.Size/32 }

// UnderPressure reports that write-back should not wait for its delay.
func (m *Manager) UnderPressure() bool {
	return m.dirtyLoad() > m.dirtyLimit()*3/4 || m.RecordsCrowd() || m.log.Err() != nil
}

// claim takes a file's flushing lock and counts as its user, unless that would mean waiting. runRound lets go.
func (f *File) claim() bool {
	if f.open.progress.stage == writing || !f.open.flushing.TryLock() {
		return false
	}
	f.users++
	return true
}

func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// RunDue is write-back's background step. It runs the rounds that are due, and returns when the next one is.
func (m *Manager) RunDue() (next time.Time, err error) {
	_ = m.RunEvicted() // a file that fails stays in the backlog, and is retried below
	syncAt, err := m.syncDirect()
	files, urgent, next := m.due()
	if len(files) == 0 {
		return earliest(next, syncAt), err
	}
	o := order{budget: roundBlocks}
	if !urgent && m.cfg.Yields {
		o.pace = m.yield
	}
	return m.cfg.Now(), cmp.Or(m.runRound(files, o), err)
}

// due claims the files for the next round. If there are none, it says when to look again, or returns the zero time for never.
func (m *Manager) due() (files []*File, urgent bool, next time.Time) {
	m.place.Lock()
	defer m.place.Unlock()
	now, delay := m.cfg.Now(), m.cfg.Delay
	if !m.cfg.Mode.Absorbs {
		delay = min(delay, settleDelay)
	}
	urgent = m.UnderPressure()
	// Barriers that wait for the disk come first, for a bounded time.
	quiet := m.backlog.lastDiskBarrier.Add(barrierLull)
	blocks := 0
	for f := range m.backlog.all {
		if len(files) >= m.cfg.RoundFiles || blocks >= roundBlocks {
			break
		}
		p := &f.open.progress
		ripe := p.since.Add(delay)
		if len(files) > 0 {
			// Files that are nearly due share the round's sync.
			ripe = ripe.Add(-delay / 8)
		}
		if quiet.After(ripe) && quiet.After(now) {
			ripe = earliest(quiet, ripe.Add(min(maxDeferrals*delay, maxDeferral)))
		}
		switch {
		case !urgent && p.err == nil && ripe.After(now):
			return files, urgent, earliest(next, ripe)
		case p.retryAt.After(now):
			next = earliest(next, p.retryAt)
		case !f.claim():
			next = earliest(next, now.Add(yieldTime))
		default:
			files, blocks = append(files, f), blocks+f.blocks.DirtyLen()
		}
	}
	return files, urgent, next
}

// RunEvicted writes back, in one round, the dirty blocks that the placement has given up.
// If reclaim gets there first, it copies them as ever.
func (m *Manager) RunEvicted() error {
	var files []*File
	only := map[*File][]block.No{}
	m.place.Lock()
	m.place.EachEvictedDirty(func(blocks *placement.File, b block.No) {
		f := fileOf(blocks)
		if p := &f.open.progress; only[f] == nil {
			if len(files) == m.cfg.RoundFiles || p.stage == clean || p.retryAt.After(m.cfg.Now()) || !f.claim() {
				return
			}
			files = append(files, f)
		}
		only[f] = append(only[f], b)
	})
	m.place.Unlock()
	return m.runRound(files, order{budget: allBlocks, only: only})
}

// awaitSync enters a file for the barrier that runs by itself where barriers end on flash.
// The log's commits do not cover a direct change. It needs the lock.
func (m *Manager) awaitSync(f *File) {
	b := &m.backlog
	if m.cfg.Mode.Barrier != OnFlash || f.open.direct.listed {
		return
	}
	if len(b.unsynced) == 0 {
		b.unsyncedAt = m.cfg.Now()
		m.Wake.Raise()
	}
	f.open.direct.listed, b.unsynced = true, append(b.unsynced, f)
}

// syncDirect is that barrier. It returns when it is next due.
func (m *Manager) syncDirect() (next time.Time, err error) {
	const delay = settleDelay - flashlog.CommitDelay
	b := &m.backlog
	var files []*File
	m.place.Lock()
	now := m.cfg.Now()
	if now.Sub(b.unsyncedAt) >= delay {
		b.unsynced = slices.DeleteFunc(b.unsynced, func(f *File) bool {
			w := f.open
			if w == nil {
				return true
			}
			if w.direct.unsynced() && !f.orphaned {
				if len(files) == m.cfg.RoundFiles || !f.claim() {
					return false
				}
				files = append(files, f)
			}
			w.direct.listed = false
			return true
		})
	}
	if len(b.unsynced) > 0 {
		next = now.Add(max(b.unsyncedAt.Add(delay).Sub(now), yieldTime))
	}
	m.place.Unlock()
	return next, m.runRound(files, order{})
}

// yield lets the misses of programs have the disk, for a while.
func (m *Manager) yield(blocks int) {
	for waited := time.Duration(0); waited < yieldTime*time.Duration(blocks)/block.Chunk && !m.reader.Idle(); waited += time.Millisecond {
		time.Sleep(time.Millisecond)
	}
}

// runRound writes back files that are claimed, lets go of them, and returns the first failure.
func (m *Manager) runRound(files []*File, o order) (first error) {
	if len(files) == 0 {
		return nil
	}
	m.place.Lock()
	slices.SortFunc(files, func(a, b *File) int {
		if m.cfg.LeastRecent {
			return cmp.Or(a.open.writes.last.Compare(b.open.writes.last), byID(a, b))
		}
		return cmp.Or(cmp.Compare(a.state.Identity.Inode, b.state.Identity.Inode), byID(a, b))
	})
	m.place.Unlock()
	for i, err := range m.writeBack(files, o) {
		if first == nil && err != nil && (!errors.Is(err, ErrStale) || files[i].Status().HoldsData) {
			first = fmt.Errorf("%q: %w", files[i].backing().Name(), err)
		}
	}
	m.place.Lock()
	defer m.place.Unlock()
	for _, f := range files {
		f.open.flushing.Unlock()
		f.release()
	}
	return first
}

// Drain writes back all that was dirty when it was called, in the files that
// choose accepts, or with a nil choose in all. It goes on past a file that
// fails, and returns the first failure. progress may be nil.
func (m *Manager) Drain(ctx context.Context, choose func(Backing) bool, progress func(leftBytes int64)) (first error) {
	var files, chosen []*File
	var backings []Backing
	m.place.Lock()
	for f := range m.backlog.all {
		f.users++
		files, backings = append(files, f), append(backings, f.open.backing)
	}
	m.place.Unlock()
	left := 0
	for i, f := range files {
		wanted := choose == nil || choose(backings[i])
		m.place.Lock()
		if wanted {
			chosen, left = append(chosen, f), left+f.blocks.DirtyLen()
		} else {
			f.release()
		}
		m.place.Unlock()
	}
	// One order for everybody who waits for several flushing locks.
	slices.SortFunc(chosen, byID)
	for batch := range slices.Chunk(chosen, m.cfg.RoundFiles) {
		if err := ctx.Err(); err != nil {
			for _, f := range batch {
				f.Close()
			}
			first = cmp.Or(first, err)
			continue
		}
		for _, f := range batch {
			f.open.flushing.Lock()
		}
		first = cmp.Or(first, m.runRound(batch, order{budget: allBlocks, pace: func(blocks int) {
			if left = max(left-blocks, 0); progress != nil {
				progress(int64(left) * block.Size)
			}
		}}))
	}
	return first
}
