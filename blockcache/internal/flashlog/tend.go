package flashlog

import (
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

const (
	// CommitDelay is how long a change waits for a commit that nobody asks for.
	CommitDelay = time.Second
	// maxUncommittedPages bounds the data that recovery has to read back and verify.
	maxUncommittedPages = 16384
	// attestDelay keeps Attest off the path of back-to-back barriers.
	attestDelay = 20 * time.Millisecond
)

type tending struct {
	// queuedSince is when Tend first saw a change in commit queuedIn.
	queuedSince, attestedAt time.Time
	queuedIn                format.CommitNo
}

// Tend is the log's background step. It writes finished segments, lets tidy queue housekeeping, and has
// commit run for changes that nobody waits for. It returns Err if the log has failed. It takes the lock.
func (l *Log) Tend(tidy func() (more bool), commit func(format.CommitNo) error) (next time.Time, err error) {
	t, c := &l.tending, &l.commits
	l.Lock()
	backlog := l.writer.buffers > 1 || l.Unwritten()
	l.Unlock()
	if backlog {
		_ = l.Program() // a failure is met below
	}
	more, now := tidy(), l.cfg.Now()
	l.Lock()
	open, waiting, failure := c.open, len(l.objects.queued) > 0, l.failure
	if waiting && t.queuedIn != open {
		t.queuedIn, t.queuedSince = open, now
	}
	due := waiting && (now.Sub(t.queuedSince) >= CommitDelay || more || l.Crowded() || l.writer.pages >= maxUncommittedPages)
	attest, quiet := c.unattested, now.Sub(c.lastAt) >= attestDelay || now.Sub(t.attestedAt) >= CommitDelay
	l.Unlock()
	switch {
	case failure != nil:
		return time.Time{}, failure
	case due:
		return now, commit(open)
	case attest && !quiet:
		return now.Add(attestDelay), nil
	case attest:
		t.attestedAt = now
		l.Attest()
		return now, nil
	case waiting:
		return now.Add(CommitDelay / 4), nil
	}
	return time.Time{}, nil
}
