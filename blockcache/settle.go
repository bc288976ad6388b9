package blockcache

import (
	"fmt"

	"github.com/hybridfs/hybridfs/flashdev"
)

// This file keeps a mark on flash while backing has everything, so that a mount
// after a crash need not wait for the log. The mark is written once the commit
// that owes nothing is durable, and erased durably before the next that does.

// settleState is guarded by Cache.mu.
type settleState struct {
	// settled is set by Settle, and cleared by each new note and pending file.
	settled bool
	// settledIn is the first commit that shows it.
	settledIn commitNo
	// marked is set while the mark may be on flash.
	marked bool
}

// Settle tells the cache that no note needs replay. The caller keeps new notes
// out until it returns, and calls MarkSettled if it reports news.
func (c *Cache) Settle() (news bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.settled || c.pending.Len() > 0 || c.failure != nil {
		return false
	}
	c.settled, c.settledIn = true, c.latestLocked()
	return true
}

// MarkSettled writes the mark, unless something has come to be owed since Settle.
func (c *Cache) MarkSettled() {
	if c.commitThrough(c.latest()) != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.committing {
		c.committed.Wait()
	}
	if !c.settled || c.durable < c.settledIn || c.marked || c.failure != nil {
		return
	}
	c.committing, c.marked = true, true
	defer c.endCommitting()
	// Without a sync the mark may be lost, which costs only time.
	_ = c.writeMark(encodeHint(settledMagic, c.id, c.mount), false)
}

// unmark precedes a snapshot. The caller holds c.mu, and is the one who is committing.
func (c *Cache) unmark() error {
	if c.settled || !c.marked {
		return nil
	}
	c.marked = false
	return c.writeMark(flashdev.Buffer(1), true)
}

// writeMark lets go of c.mu meanwhile. An error takes the SSD out of service.
func (c *Cache) writeMark(page []byte, sync bool) error {
	c.mu.Unlock()
	err := c.dev.WriteLabel(settledLabel, page)
	if err == nil && sync {
		err = c.dev.Sync()
	}
	c.mu.Lock()
	if err != nil {
		c.failLocked(fmt.Errorf("write to the cache: %w", err))
	}
	return c.failure
}
