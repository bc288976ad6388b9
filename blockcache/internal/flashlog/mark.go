package flashlog

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
)

// mark is a hint on flash that backing has everything, so that a mount after a
// crash need not wait for the log. It is written once the commit that owes
// nothing is durable, and erased durably before the next that does.
type mark struct {
	mount uint64
	// settled is set while nothing is owed, and since is the first commit that shows it.
	settled bool
	since   format.CommitNo
	// written is set while the mark may be on flash.
	written bool
}

// Settle tells that backing is owed nothing, and reports whether that is news. WriteMark should then follow.
func (l *Log) Settle() (news bool) {
	if l.mark.settled || l.failure != nil {
		return false
	}
	l.mark.settled, l.mark.since = true, l.Latest()
	return true
}

// Unsettle tells that the transaction leaves backing owed something.
func (l *Log) Unsettle() { l.mark.settled = false }

// WriteMark writes the mark, unless something has come to be owed since Settle,
// or its commit is not durable. It takes the lock.
func (l *Log) WriteMark() {
	c, m := &l.commits, &l.mark
	page := format.SettledHint.Encode(l.Labels.id, m.mount)
	l.Lock()
	defer l.Unlock()
	for c.running {
		c.ended.Wait()
	}
	if !m.settled || c.durable < m.since || m.written || l.failure != nil {
		return
	}
	c.running, m.written = true, true
	defer c.end()
	// Without a sync the mark may be lost, which costs only time.
	_ = l.putMark(page, false)
}

// unmark precedes a snapshot.
func (l *Log) unmark() error {
	if l.mark.settled || !l.mark.written {
		return nil
	}
	l.mark.written = false
	return l.putMark(flashdev.Buffer(1), true)
}

// putMark is for the caller that has set running. It lets go of the lock meanwhile.
func (l *Log) putMark(page []byte, sync bool) error {
	l.Unlock()
	err := l.Flash.writeHint(format.SettledHint.Label, page, sync)
	l.Lock()
	if err != nil {
		return l.Fail(err)
	}
	return l.failure
}
