package presence

import (
	"sync"
	"sync/atomic"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file frees the callers of a hung backing when the mount ends. A system call cannot be
// taken back, so it runs in a goroutine that its caller can leave behind. That is safe only
// for a call that changes nothing: it may still land at any later time.

type patience struct {
	limited atomic.Bool
	ended   chan struct{}
	end     sync.Once
}

// AllowGivingUp prepares the calls from now on for GiveUp. It costs each a goroutine, and a read a copy.
func (d *Disk) AllowGivingUp() { d.patience.limited.Store(true) }

// GiveUp makes the calls that change nothing fail with EHOSTDOWN whenever backing is missing, those
// under way too. Closing a handle then succeeds without waiting. All other calls wait as before.
func (d *Disk) GiveUp() { d.patience.end.Do(func() { close(d.patience.ended) }) }

func (d *Disk) hasGivenUp() bool { return isClosed(d.patience.ended) && isClosed(d.Missing()) }

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

type answer[T any] struct {
	value T
	err   error
}

// query is ask for a call that changes nothing, and uses no memory of its caller's.
func query[T any](h *handle, op, name string, call func(hdd.Handle) (T, error)) (T, error) {
	if !h.disk.patience.limited.Load() {
		return ask(h, op, name, call)
	}
	if !h.disk.hasGivenUp() {
		if a, ok := await(h, op, name, call); ok {
			return a.value, a.err
		}
	}
	var none T
	return none, hostDown(op)
}

// await reports false if it has given up. A handle that the call opens after that is closed.
func await[T any](h *handle, op, name string, call func(hdd.Handle) (T, error)) (a answer[T], ok bool) {
	answered, left := make(chan answer[T]), make(chan struct{})
	go func() {
		value, err := ask(h, op, name, call)
		select {
		case answered <- answer[T]{value, err}:
		case <-left:
			if opened, isHandle := any(value).(hdd.Handle); isHandle && err == nil {
				_ = opened.Close() // nothing was written through it
			}
		}
	}()
	select {
	case a = <-answered:
		return a, true
	case <-h.disk.patience.ended:
	}
	select {
	case a = <-answered:
		return a, true
	case <-h.disk.Missing():
		close(left)
		return a, false
	}
}

var readBuffers = sync.Pool{New: func() any { return new([]byte) }}

// readAside reads into a buffer of its own, since p may be in other use when a read that was given up ends.
func (h *handle) readAside(p []byte, off int64) (int, error) {
	kept, length := readBuffers.Get().(*[]byte), len(p)
	if cap(*kept) < length {
		*kept = make([]byte, length)
	}
	n, err := query(h, "read", "", func(in hdd.Handle) (int, error) { return in.ReadAt((*kept)[:length], off) })
	copy(p, (*kept)[:n])
	if err == nil {
		readBuffers.Put(kept)
	}
	return n, err
}

// closeAside starts the call whatever is known of backing, since the descriptor must go.
func (h *handle) closeAside() error {
	a, _ := await(h, "close", "", func(in hdd.Handle) (struct{}, error) { return struct{}{}, in.Close() })
	return a.err
}
