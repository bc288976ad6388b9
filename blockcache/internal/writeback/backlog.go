package writeback

import (
	"container/list"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/worker"
)

// This file is the life cycle of a file's write-back.
//
//	        owe           begin           fail
//	clean ------> waiting <-----> writing <-----> stalled
//	  ^                     end            begin
//	  +----------- pay, from any stage
//
// A file stays in the backlog from owe to pay. All of it needs the lock.

type stage uint8

const (
	// clean: backing is owed nothing.
	clean stage = iota
	// waiting: it is, and the file rests for its delay.
	waiting
	// writing: a round has the file.
	writing
	// stalled: the last round failed, and the file waits for another try.
	stalled
)

// progress is one file's place in that life cycle. The zero value is clean.
type progress struct {
	stage stage
	place *list.Element
	// since is when the oldest change that is owed was made.
	since time.Time
	// cursor is where the next round goes on, after one that took only a part.
	cursor block.No
	// err is the failure of the last round. It outlasts the start of the next.
	err     error
	retries int
	retryAt time.Time
}

// backlog is the files that are not clean, longest waiting first.
type backlog struct {
	now   func() time.Time
	wake  worker.Signal
	files list.List

	// unsynced holds the files with direct changes that no commit covers, since unsyncedAt.
	unsynced   []*File
	unsyncedAt time.Time
	// lastDiskBarrier is when a barrier last had to write to backing.
	lastDiskBarrier time.Time
}

func (b *backlog) len() int { return b.files.Len() }

func (b *backlog) all(yield func(*File) bool) {
	for e := b.files.Front(); e != nil && yield(e.Value.(*File)); {
		e = e.Next()
	}
}

// owe reports whether the file was clean.
func (b *backlog) owe(f *File) bool {
	p := &f.open.progress
	if p.stage != clean {
		return false
	}
	*p = progress{stage: waiting, place: b.files.PushBack(f), since: b.now()}
	if b.len() == 1 {
		b.wake.Raise()
	}
	return true
}

func (b *backlog) pay(f *File) {
	if p := &f.open.progress; p.stage != clean {
		b.files.Remove(p.place)
		*p = progress{}
	}
}

func (b *backlog) begin(f *File) {
	if p := &f.open.progress; p.stage != clean {
		p.stage = writing
	}
}

// end follows a round that has neither failed nor succeeded.
func (b *backlog) end(f *File) {
	if p := &f.open.progress; p.stage == writing {
		if p.stage = waiting; p.err != nil {
			p.stage = stalled
		}
	}
}

// succeed ends a round after which more is owed. If it took all there was at a time, the delay starts anew from then.
func (b *backlog) succeed(f *File, tookAll bool, at time.Time) {
	p := &f.open.progress
	if p.stage == clean {
		return
	}
	p.stage, p.err, p.retries, p.retryAt = waiting, nil, 0, time.Time{}
	if tookAll {
		p.since = at
		b.files.MoveToBack(p.place)
	}
}

// fail schedules another try, after a pause that doubles up to longest.
func (b *backlog) fail(f *File, err error, longest time.Duration) {
	p := &f.open.progress
	if p.stage == clean {
		return
	}
	p.stage, p.err, p.retryAt = stalled, err, b.now().Add(min(100*time.Millisecond<<min(p.retries, 16), longest))
	p.retries++
	b.wake.Raise()
}

// postpone ends a round that is not to be repeated for a while, although it has not failed.
func (b *backlog) postpone(f *File, pause time.Duration) {
	if b.end(f); f.open.progress.stage != clean {
		f.open.progress.retryAt = b.now().Add(pause)
	}
}

// hasten takes so much off a file's delay.
func (b *backlog) hasten(f *File, by time.Duration) {
	p := &f.open.progress
	p.since = p.since.Add(-by)
}
