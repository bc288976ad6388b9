package fs

import (
	"sync"
	"time"
)

// expiries ends the kernel's trust in a listing. By itself it keeps one until the directory's
// mtime moves, which on SMB, sshfs and mergerfs need not happen. The zero value is ready.
type expiries struct {
	mu  sync.Mutex
	due map[uint64]bool
}

// add has drop called with dir after life, unless an earlier call is still due.
func (e *expiries) add(dir uint64, life time.Duration, drop func(dir uint64)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.due[dir] {
		return
	}
	if e.due == nil {
		e.due = map[uint64]bool{}
	}
	e.due[dir] = true
	time.AfterFunc(life, func() {
		e.mu.Lock()
		delete(e.due, dir)
		e.mu.Unlock()
		drop(dir)
	})
}
