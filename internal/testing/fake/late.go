package fake

import (
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

// request is a change to backing, in a form that can be made again on another machine.
type request struct {
	to   *handle // the second directory of a Link or Rename
	data []byte  // the caller's own buffer
	redo func(h, to *handle, data []byte) error
}

func requestOf(redo func(*handle) error) *request {
	return &request{redo: func(h, _ *handle, _ []byte) error { return redo(h) }}
}

// LateCall is a change that is on its way to backing, and outlives the process that asked for it.
type LateCall struct {
	on, to serial
	data   []byte
	redo   func(h, to *handle, data []byte) error
}

// Late returns the call as one that can still Land, or nil if it is not a valid call
// that Writes to Backing. Only the Hook that was given c may ask, before it returns.
func (c Call) Late() *LateCall {
	h, r := c.handle, c.request
	if r == nil {
		return nil
	}
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	to := h
	if r.to != nil {
		to = r.to
	}
	if h.closed || to.closed || h.access < c.need {
		return nil
	}
	return &LateCall{on: h.inode.serial, to: to.inode.serial, data: slices.Clone(r.data), redo: r.redo}
}

// Land lets the delay pass, and then has the server carry out a call that was on its way when m
// was taken as a crash image. All of backing is synced afterwards. The error is the answer that
// nobody is left to hear: ESTALE if the crash took the file away.
func (m *Machine) Land(call *LateCall, delay time.Duration) error {
	m.Advance(delay)
	server := newDisk(m, false).root
	m.mu.Lock()
	on, to, refusal := m.fs.inodes[call.on], m.fs.inodes[call.to], m.fs.Refusal
	if on == nil || to == nil || on.links == 0 || to.links == 0 {
		refusal = syscall.ESTALE
	}
	if refusal != 0 {
		m.mu.Unlock()
		return refusal
	}
	h, other := server.opened(on, ".", hdd.ForWrite), server.opened(to, ".", hdd.ForPath)
	m.mu.Unlock()
	return errors.Join(call.redo(h, other, call.data), h.Close(), other.Close(), server.SyncAll())
}
