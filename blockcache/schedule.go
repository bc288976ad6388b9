package blockcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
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

// dirtyLoad is the space, in blocks, that only write-back can free.
func (c *Cache) dirtyLoad() int {
	return c.dirtyBlocks + 2*(c.noteBytes+c.pending.Len()*itemBytes)/blockSize
}

// dirtyLimit is the load from which writes go straight to backing.
func (c *Cache) dirtyLimit() int { return max(c.layout.Capacity-c.pinnedBlocks, 0) * 2 / 3 }

// underPressure reports that write-back should not wait for its delay.
func (c *Cache) underPressure() bool {
	return c.dirtyLoad() > c.dirtyLimit()*3/4 || c.noteBytes > c.layout.Capacity*blockSize/32 || c.failure != nil
}

// due locks and returns the files for the next round. If there are none, it
// says when to look again, or returns the zero time for never.
func (c *Cache) due() (files []*File, urgent bool, next time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, delay := c.cfg.Now(), c.cfg.WritebackDelay
	if !c.cfg.WritePolicy.Absorbs() {
		delay = min(delay, settleDelay)
	}
	urgent = c.underPressure()
	// Barriers that wait for the disk come first, for a bounded time.
	quiet := c.lastDiskBarrier.Add(barrierLull)
	later := func(t time.Time) {
		if next.IsZero() || t.Before(next) {
			next = t
		}
	}
	blocks := 0
	for e := c.pending.Front(); e != nil && len(files) < c.cfg.RoundFiles && blocks < roundBlocks; e = e.Next() {
		f := e.Value.(*File)
		w := f.work
		ripe := w.since.Add(delay)
		if len(files) > 0 {
			// Files that are nearly due share the round's sync.
			ripe = ripe.Add(-delay / 8)
		}
		if latest := ripe.Add(min(maxDeferrals*delay, maxDeferral)); quiet.After(ripe) && quiet.After(now) {
			if ripe = quiet; quiet.After(latest) {
				ripe = latest
			}
		}
		switch {
		case !urgent && w.stall == nil && ripe.After(now):
			later(ripe)
			return files, urgent, next
		case w.retryAt.After(now):
			later(w.retryAt)
		case !w.flushing.TryLock():
			later(now.Add(yieldTime))
		default:
			f.users++
			files, blocks = append(files, f), blocks+f.dirtyCount
		}
	}
	return files, urgent, next
}

// writeBackDue runs one round in the background. It returns when the next one is due.
func (c *Cache) writeBackDue() (next time.Time, err error) {
	_ = c.writeBackBuckets() // a file that fails stays pending, and is retried below
	syncAt, err := c.syncBypassed()
	files, urgent, next := c.due()
	if len(files) == 0 {
		if next.IsZero() || !syncAt.IsZero() && syncAt.Before(next) {
			next = syncAt
		}
		return next, err
	}
	r := round{budget: roundBlocks}
	if !urgent && !c.cfg.Manual {
		r.pace = c.yield
	}
	return c.cfg.Now(), cmp.Or(c.runRound(files, r), err)
}

// awaitSync enters a file for the barrier that persist runs by itself. The log's commits do not cover a direct change.
func (c *Cache) awaitSync(f *File) {
	if c.cfg.WritePolicy != Persist || f.work.awaitingSync {
		return
	}
	if len(c.bypassed) == 0 {
		c.bypassedAt = c.cfg.Now()
		c.wakeWriteback.ring()
	}
	f.work.awaitingSync, c.bypassed = true, append(c.bypassed, f)
}

// syncBypassed is that barrier. It returns when it is next due.
func (c *Cache) syncBypassed() (next time.Time, err error) {
	c.mu.Lock()
	now := c.cfg.Now()
	var files []*File
	if len(c.bypassed) > 0 && now.Sub(c.bypassedAt) >= settleDelay-CommitDelay {
		c.bypassed = slices.DeleteFunc(c.bypassed, func(f *File) bool {
			w := f.work
			if w != nil && w.directs > w.directsSynced && !f.orphaned {
				if len(files) == c.cfg.RoundFiles || !w.flushing.TryLock() {
					return false
				}
				f.users++
				files = append(files, f)
			}
			if w != nil {
				w.awaitingSync = false
			}
			return true
		})
	}
	if len(c.bypassed) > 0 {
		next = now.Add(max(c.bypassedAt.Add(settleDelay-CommitDelay).Sub(now), yieldTime))
	}
	c.mu.Unlock()
	if len(files) > 0 {
		err = c.runRound(files, round{})
	}
	return next, err
}

// yield lets foreground misses have the disk, for a while.
func (c *Cache) yield(blocks int) {
	for waited := time.Duration(0); waited < yieldTime*time.Duration(blocks)/chunkBlocks; waited += time.Millisecond {
		c.mu.Lock()
		idle := len(c.missing) == 0
		c.mu.Unlock()
		if idle {
			return
		}
		time.Sleep(time.Millisecond)
	}
}

// runRound writes back files that are locked and counted as used, and lets go of them.
func (c *Cache) runRound(files []*File, r round) error {
	c.mu.Lock()
	slices.SortFunc(files, func(a, b *File) int {
		if c.cfg.FlushOrder == LeastRecent {
			return cmp.Or(a.work.lastWrite.Compare(b.work.lastWrite), cmp.Compare(a.id, b.id))
		}
		return cmp.Or(cmp.Compare(a.identity.Inode, b.identity.Inode), cmp.Compare(a.id, b.id))
	})
	c.mu.Unlock()
	var failures []error
	for i, err := range c.writeBack(files, r) {
		if err != nil && (!errors.Is(err, ErrStale) || files[i].HoldsData()) {
			failures = append(failures, fmt.Errorf("%q: %w", files[i].backing().Name(), err))
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range files {
		f.work.flushing.Unlock()
		f.release()
	}
	if len(failures) > 0 {
		return failures[0]
	}
	return nil
}

func sortByID(files []*File) {
	slices.SortFunc(files, func(a, b *File) int { return cmp.Compare(a.id, b.id) })
}

// Drain writes back all that was dirty when it was called, in the files that
// choose accepts, or with a nil choose in all. It goes on past a file that
// fails, and returns the first failure. progress may be nil.
func (c *Cache) Drain(ctx context.Context, choose func(Backing) bool, progress func(leftBytes int64)) error {
	c.mu.Lock()
	var files []*File
	var backings []Backing
	for e := c.pending.Front(); e != nil; e = e.Next() {
		f := e.Value.(*File)
		f.users++
		files, backings = append(files, f), append(backings, f.work.backing)
	}
	c.mu.Unlock()
	var chosen []*File
	left := 0
	for i, f := range files {
		wanted := choose == nil || choose(backings[i])
		c.mu.Lock()
		if wanted {
			chosen, left = append(chosen, f), left+f.dirtyCount
		} else {
			f.release()
		}
		c.mu.Unlock()
	}
	// One order for everybody who waits for several flushing locks.
	sortByID(chosen)
	var first error
	for batch := range slices.Chunk(chosen, c.cfg.RoundFiles) {
		if err := ctx.Err(); err != nil {
			for _, f := range batch {
				f.Close()
			}
			first = cmp.Or(first, err)
			continue
		}
		for _, f := range batch {
			f.work.flushing.Lock()
		}
		first = cmp.Or(first, c.runRound(batch, round{budget: allBlocks, pace: func(blocks int) {
			if left = max(left-blocks, 0); progress != nil {
				progress(int64(left) * blockSize)
			}
		}}))
	}
	return first
}
