package flashlog

import (
	"fmt"
	"sync"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
)

// aliveMargin is added to the time that a commit records.
const aliveMargin = 10 * time.Second

// commits is the progress of the log.
type commits struct {
	// open takes the changes of now. While running, the one before it is in flight, or the mark is.
	open, durable format.CommitNo
	running       bool
	ended         sync.Cond
	lastAt        time.Time
	// unattested is set until a hint says that the last commit was synced.
	unattested bool
	// lastAlive is the time in the last commit of the mount before. Commits repeat it until dated is set.
	lastAlive hdd.Time
	dated     bool
	scratch   []byte
}

// Open is the commit that takes the changes of now.
func (l *Log) Open() format.CommitNo { return l.commits.open }

// Durable is the newest commit that a crash is sure to find.
func (l *Log) Durable() format.CommitNo { return l.commits.durable }

// Latest is the newest commit that holds any change.
func (l *Log) Latest() format.CommitNo {
	if len(l.objects.queued) > 0 {
		return l.commits.open
	}
	return l.commits.open - 1
}

// LastAlive is a little after the last commit of the mount before. It needs no lock.
func (l *Log) LastAlive() hdd.Time { return l.commits.lastAlive }

// DateCommits has commits record the present time from now on. Until then a crash leaves LastAlive as it is.
func (l *Log) DateCommits() { l.commits.dated = true }

// Commit waits for commit n, and runs it if nobody else does. It gives up
// instead if fewer than floor containers are free. It takes the lock.
func (l *Log) Commit(n format.CommitNo, floor int) (done bool, err error) {
	c := &l.commits
	l.Lock()
	defer l.Unlock()
	for c.running && c.durable < n {
		c.ended.Wait()
	}
	switch {
	case l.failure != nil:
		return false, l.failure
	case c.durable >= n:
		return true, nil
	case l.Space.Free() < floor:
		return false, nil
	}
	c.running = true
	defer c.end()
	if err := l.unmark(); err != nil {
		return false, err
	}
	l.cfg.Events.Record(event.Event{Op: event.Commit})
	n, released := c.open, l.Space.Released()
	if err := l.snapshot(); err != nil {
		return false, l.Fail(err)
	}
	l.Unlock()
	err = l.persist()
	l.Lock()
	if err != nil {
		return false, err
	}
	c.durable = n
	l.Space.freeReleased(released)
	if !c.unattested {
		c.unattested = true
		l.Busy.Raise()
	}
	return true, nil
}

func (c *commits) end() {
	c.running = false
	c.ended.Broadcast()
}

// persist takes the lock.
func (l *Log) persist() error {
	if err := l.Program(); err != nil {
		return err
	}
	if err := l.Flash.Device.Sync(); err != nil {
		return l.LockAndFail(fmt.Errorf("sync the cache: %w", err))
	}
	return nil
}

// snapshot logs every queued object, ends the open commit and starts the next.
func (l *Log) snapshot() error {
	c, o, w := &l.commits, &l.objects, &l.writer
	now, alive := l.cfg.Now(), c.lastAlive
	if c.dated {
		alive = format.TimeOf(now.Add(aliveMargin))
	}
	// Logging an object can open a batch or seal a container, which queues that
	// container again; so the commit record's room is claimed inside the loop.
	var last *Container
	for done := 0; last == nil || done < len(o.queued); {
		for ; done < len(o.queued); done++ {
			if err := l.logObject(o.queued[done]); err != nil {
				return err
			}
		}
		if last = l.reserve(0, 0, format.CommitRecordBytes, 0); last == nil {
			return ErrFull
		}
	}
	end := format.CommitRecord{Batches: w.batches, Horizon: o.horizon, NextID: o.nextID, Alive: alive, Wear: l.wear.total(now)}
	c.scratch = end.Append(c.scratch[:0])
	l.appendRecord(c.scratch)
	w.closeBatches(c.open)
	clear(o.queued)
	o.queued, o.queuedBytes, w.batches, w.pages = o.queued[:0], 0, 0, 0
	c.open++
	c.lastAt = now
	return nil
}

func (l *Log) logObject(x Object) error {
	c, e := &l.commits, x.LogEntry()
	e.queued = false
	// A tombstone may have nothing left to hide.
	if e.gone && (e.home == nil || e.died <= l.objects.horizon) {
		l.forget(x)
		return nil
	}
	c.scratch = x.AppendRecord(c.scratch[:0])
	k := l.appendRecord(c.scratch)
	if k == nil {
		return ErrFull
	}
	l.Space.house(x, k, len(c.scratch), c.open)
	return nil
}

// Attest notes that the last commit was synced. Without that, recovery cannot
// tell damage to it from a write that a power cut tore. It takes the lock.
func (l *Log) Attest() {
	l.Lock()
	n, due := l.commits.durable, l.commits.unattested && l.failure == nil
	l.commits.unattested = false
	l.Unlock()
	if !due {
		return
	}
	if err := l.Flash.writeHint(format.SyncedHint.Label, format.SyncedHint.Encode(l.Labels.id, uint64(n)), true); err != nil {
		_ = l.LockAndFail(err)
	}
}
