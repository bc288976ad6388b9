package sim

import (
	"math"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
	"github.com/hybridfs/hybridfs/policy"
)

// timers stands in for a mount's background work, which a replay lacks. On the
// trace's clock it adds the commits and write-backs that the run's settings
// call for, in place of any that were recorded.
type timers struct {
	next     func(trace.Request) error
	delay    time.Duration
	commitAt time.Duration // 0 while nothing has changed
	queue    []trace.Request
	written  map[policy.FileID]bool // the files in queue that still exist
}

func newTimers(writebackDelay time.Duration, next func(trace.Request) error) *timers {
	return &timers{next: next, delay: writebackDelay, written: map[policy.FileID]bool{}}
}

func (t *timers) play(r trace.Request) error {
	switch r.Op {
	case blockcache.OpCommit, blockcache.OpFlushing, blockcache.OpWriteBack, blockcache.OpVictim, blockcache.OpReclaim, blockcache.OpNoRoom:
		return nil // the recorded mount's own timing
	default:
	}
	if err := t.fireBefore(r.Time); err != nil {
		return err
	}
	switch {
	case r.Op == blockcache.OpDelete:
		delete(t.written, r.File)
	case r.Op == blockcache.OpWrite && !t.written[r.File]:
		t.written[r.File] = true
		due := r.Time + min(t.delay, math.MaxInt64-r.Time)
		t.queue = append(t.queue, trace.Request{Event: blockcache.Event{Op: blockcache.OpWriteBack, File: r.File}, Time: due})
	}
	return t.change(r)
}

func (t *timers) change(r trace.Request) error {
	if t.commitAt == 0 {
		t.commitAt = r.Time + blockcache.CommitDelay
	}
	return t.next(r)
}

func (t *timers) fireBefore(now time.Duration) (err error) {
	for err == nil {
		writeBackAt := now
		if len(t.queue) > 0 {
			writeBackAt = min(now, t.queue[0].Time)
		}
		switch {
		case t.commitAt != 0 && t.commitAt < writeBackAt:
			commit := trace.Request{Event: blockcache.Event{Op: blockcache.OpCommit}, Time: t.commitAt}
			t.commitAt, err = 0, t.next(commit)
		case writeBackAt < now:
			err = t.writeBack()
		default:
			return nil
		}
	}
	return err
}

func (t *timers) writeBack() error {
	due := t.queue[0]
	if t.queue = t.queue[1:]; !t.written[due.File] {
		return nil
	}
	delete(t.written, due.File)
	return t.change(due)
}
