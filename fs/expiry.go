package fs

import (
	"sync"
	"time"
)

// expiries ends the kernel's trust in a listing after Revalidate. By itself it keeps one until the
// directory's mtime moves, which on SMB, sshfs and mergerfs need not happen. The zero value is ready.
type expiries struct {
	mu sync.Mutex
	// queue is in the order of time, since all listings last equally long.
	queue  []expiry
	queued map[uint64]bool
}

type expiry struct {
	dir uint64
	at  time.Time
}

// add has drop called with dir after life, or sooner.
func (e *expiries) add(dir uint64, life time.Duration, drop func(dir uint64)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.queued[dir] {
		return
	}
	if e.queued == nil {
		e.queued = map[uint64]bool{}
		go e.run(drop)
	}
	e.queued[dir], e.queue = true, append(e.queue, expiry{dir, time.Now().Add(life)})
}

// run ends when the queue is empty.
func (e *expiries) run(drop func(dir uint64)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for len(e.queue) > 0 {
		next := e.queue[0]
		e.mu.Unlock()
		time.Sleep(time.Until(next.at))
		e.mu.Lock()
		e.queue = e.queue[1:]
		delete(e.queued, next.dir)
		e.mu.Unlock()
		drop(next.dir)
		e.mu.Lock()
	}
	e.queue, e.queued = nil, nil
}
