package blockcache

import (
	"errors"
	"fmt"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

const (
	// CommitDelay is how long a change waits for a commit that nobody asks for.
	CommitDelay = time.Second
	// maxUncommittedPages bounds the data that recovery has to read back and verify.
	maxUncommittedPages = 16384
	// aliveMargin is added to the time that a commit records. Only Foreign reads that.
	aliveMargin = 10 * time.Second
)

var errLogFull = errors.New("the cache has no room left for its own records")

// Ticket names the commit that holds a change. The zero Ticket is always durable.
type Ticket commitNo

// Durable reports whether Await would have nothing to wait for.
func (c *Cache) Durable(t Ticket) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return commitNo(t) <= c.durable || c.failure != nil
}

// Await returns once a crash is sure to find the change. If the SSD has failed,
// it returns once nothing depends on the log any more.
func (c *Cache) Await(t Ticket) error {
	if c.commitThrough(commitNo(t)) != nil {
		return c.leaveLog()
	}
	return nil
}

// Commit is Await for every change so far.
func (c *Cache) Commit() error { return c.Await(Ticket(c.latest())) }

// latest is the newest commit that holds any change.
func (c *Cache) latest() commitNo {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latestLocked()
}

func (c *Cache) latestLocked() commitNo {
	if len(c.queued) > 0 {
		return c.open
	}
	return c.open - 1
}

// lockForChange takes c.mu for a caller that will queue items, once they are sure to find room.
func (c *Cache) lockForChange() {
	c.mu.Lock()
	for c.crowded() && c.failure == nil {
		n := c.open
		c.mu.Unlock()
		_ = c.commitThrough(n) // a failure ends the loop, and is reported by the next barrier
		c.mu.Lock()
	}
}

// commitThrough returns once commit n is durable. Commits use up space, so it may have to reclaim first.
func (c *Cache) commitThrough(n commitNo) error {
	if c.following && !c.crowded() {
		return nil // the trace has every commit
	}
	for {
		done, err := c.tryCommit(n, c.reserves.commit+2)
		if done || err != nil {
			return err
		}
		if err := c.reclaim(); err != nil {
			return err
		}
	}
}

// tryCommit waits for commit n, and runs it if nobody else does. It gives up
// instead if fewer than floor containers are free.
func (c *Cache) tryCommit(n commitNo, floor int) (done bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.committing && c.durable < n {
		c.committed.Wait()
	}
	switch {
	case c.failure != nil:
		return false, c.failure
	case c.durable >= n:
		return true, nil
	case c.free.Len() < floor:
		return false, nil
	}
	c.committing = true
	defer c.endCommitting()
	if err := c.unmark(); err != nil {
		return false, err
	}
	c.record(Event{Op: OpCommit})
	n, emptied := c.open, c.emptied
	err = c.snapshot()
	c.mu.Unlock()
	err = c.persist(err)
	c.mu.Lock()
	if err != nil {
		return false, err
	}
	c.durable = n
	for _, k := range emptied {
		c.free.Put(k.id, k.erases)
	}
	c.emptied = c.emptied[len(emptied):]
	if !c.attestPending {
		c.attestPending = true
		c.wakeLog.ring()
	}
	return true, nil
}

func (c *Cache) endCommitting() {
	c.committing = false
	c.committed.Broadcast()
}

func (c *Cache) persist(snapshotErr error) error {
	if snapshotErr != nil {
		return c.fail(snapshotErr)
	}
	if err := c.program(); err != nil {
		return err
	}
	if err := c.dev.Sync(); err != nil {
		return c.fail(fmt.Errorf("sync the cache: %w", err))
	}
	return nil
}

// snapshot logs every queued item, ends the open commit and starts the next.
func (c *Cache) snapshot() error {
	now, alive := c.cfg.Now(), c.lastAlive
	if c.judged {
		alive = timeOf(now.Add(aliveMargin))
	}
	// Logging an item can open a batch or seal a container, which queues that
	// container again; so the commit record's room is claimed inside the loop.
	var last *container
	for done := 0; last == nil || done < len(c.queued); {
		for ; done < len(c.queued); done++ {
			if err := c.logItem(c.queued[done]); err != nil {
				return err
			}
		}
		if last = c.reserve(0, 0, commitRecordBytes, 0); last == nil {
			return errLogFull
		}
	}
	end := commitRecord{c.batches, c.horizon, c.nextFile, alive, c.wear.total(now)}
	c.scratch = end.encode(c.scratch[:0])
	c.appendRecord(c.scratch)
	c.closeBatches()
	clear(c.queued)
	c.queued, c.queuedBytes, c.batches, c.uncommittedPages = c.queued[:0], 0, 0, 0
	c.open++
	c.lastCommitAt = now
	return nil
}

func (c *Cache) logItem(x logged) error {
	i := x.entry()
	i.queued = false
	if !c.needsLogging(i) {
		c.forget(x)
		return nil
	}
	c.scratch = x.encode(c.scratch[:0])
	k := c.appendRecord(c.scratch)
	if k == nil {
		return errLogFull
	}
	c.house(x, k, len(c.scratch), c.open)
	return nil
}

// attest notes that the last commit was synced. Without that, recovery cannot
// tell damage to it from a write that a power cut tore.
func (c *Cache) attest() {
	c.mu.Lock()
	n, due := c.durable, c.attestPending && c.failure == nil
	c.attestPending = false
	c.mu.Unlock()
	if !due || !c.hasBytes {
		return
	}
	err := c.dev.WriteLabel(progressLabel, encodeHint(progressMagic, c.id, uint64(n)))
	if err == nil {
		err = c.dev.Sync()
	}
	if err != nil {
		_ = c.fail(fmt.Errorf("write to the cache: %w", err))
	}
}

func timeOf(t time.Time) hdd.Time { return hdd.Time{Sec: t.Unix(), Nsec: uint32(t.Nanosecond())} }

func later(a, b hdd.Time) bool { return a.Sec > b.Sec || a.Sec == b.Sec && a.Nsec > b.Nsec }
