package blockcache

import (
	"cmp"
	"sync"
	"time"
)

// attestDelay keeps the note that a commit was synced off the path of back-to-back barriers.
const attestDelay = 20 * time.Millisecond

// bell wakes a background goroutine. Ringing never blocks.
type bell chan struct{}

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// background is three goroutines. None has a timer running while there is nothing to do.
type background struct {
	wakeLog, wakeReclaim, wakeWriteback bell
	stop                                chan struct{}
	stopping                            sync.Once
	running                             sync.WaitGroup

	// queuedSince is when the log's goroutine first saw a change in commit queuedIn.
	queuedSince, attestedAt time.Time
	queuedIn                commitNo
}

func newBackground() background {
	return background{wakeLog: make(bell, 1), wakeReclaim: make(bell, 1), wakeWriteback: make(bell, 1), stop: make(chan struct{})}
}

func (c *Cache) startBackground() {
	c.running.Go(func() { c.loop(c.wakeLog, c.tendLog) })
	c.running.Go(func() { c.loop(c.wakeWriteback, c.writeBackDue) })
	c.running.Go(func() { c.loop(c.wakeReclaim, func() (time.Time, error) { return time.Time{}, c.reclaim() }) })
}

func (c *Cache) stopBackground() {
	c.stopping.Do(func() { close(c.stop) })
	c.running.Wait()
}

// loop runs step whenever the bell rings or the time that it asked for has come.
func (c *Cache) loop(wake bell, step func() (next time.Time, err error)) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-c.stop:
			return
		case <-wake:
		case <-timer.C:
		}
		// A step's errors are logged where they occur, and kept in the statistics.
		if next, _ := step(); next.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(next.Sub(c.cfg.Now()))
		}
	}
}

// Step does one turn of all background work, in a Manual cache.
func (c *Cache) Step() error {
	_, writeErr := c.writeBackDue()
	reclaimErr := c.reclaim()
	c.mu.Lock()
	c.tidy()
	c.mu.Unlock()
	commitErr := c.Commit()
	c.attest()
	return cmp.Or(writeErr, reclaimErr, commitErr)
}

// tidy queues the housekeeping that fits the open commit, and reports whether more is left.
func (c *Cache) tidy() (more bool) {
	for last := len(c.unused) - 1; last >= 0 && !c.crowded(); last-- {
		c.dropIfUnused(c.unused[last])
		c.unused[last], c.unused = nil, c.unused[:last]
	}
	if c.sweepDue() {
		c.advanceSweep()
	}
	return len(c.unused) > 0 || c.sweep != nil
}

// tendLog writes sealed containers, and commits changes that no barrier has asked for.
func (c *Cache) tendLog() (next time.Time, err error) {
	c.mu.Lock()
	backlog := c.buffers > 1 || len(c.segments) > 0
	c.mu.Unlock()
	if backlog {
		_ = c.program() // a failure is met below
	}
	now := c.cfg.Now()
	c.mu.Lock()
	more := c.tidy()
	if len(c.queued) > 0 && c.queuedIn != c.open {
		c.queuedIn, c.queuedSince = c.open, now
	}
	commit := len(c.queued) > 0 && (now.Sub(c.queuedSince) >= CommitDelay || more || c.crowded() || c.uncommittedPages >= maxUncommittedPages)
	open, waiting, failure := c.open, len(c.queued) > 0, c.failure
	attest := c.attestPending
	settled := now.Sub(c.lastCommitAt) >= attestDelay || now.Sub(c.attestedAt) >= CommitDelay
	c.mu.Unlock()
	switch {
	case failure != nil:
		return time.Time{}, c.leaveLog()
	case commit:
		return now, c.commitThrough(open)
	case attest && !settled:
		return now.Add(attestDelay), nil
	case attest:
		c.attestedAt = now
		c.attest()
		return now, nil
	}
	if waiting {
		return now.Add(CommitDelay / 4), nil
	}
	return time.Time{}, nil
}
