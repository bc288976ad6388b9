// Package worker runs the engine's background goroutines. None has a timer
// running while there is nothing to do. All methods are safe for concurrent use.
package worker

import (
	"sync"
	"time"
)

// Signal wakes one worker.
type Signal chan struct{}

// NewSignal returns a signal that has not been raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Step is one turn of a worker. It returns when to run again, or the zero time to wait for the signal.
// Its errors are logged where they occur, and kept in the statistics.
type Step func() (next time.Time, err error)

// Group is the workers of one cache.
type Group struct {
	now      func() time.Time
	stop     chan struct{}
	stopping sync.Once
	running  sync.WaitGroup
}

// NewGroup returns a group without workers, whose steps tell the time by now.
func NewGroup(now func() time.Time) *Group { return &Group{now: now, stop: make(chan struct{})} }

// Go runs step at once, and then whenever wake is raised or the time that it asked for has come.
func (g *Group) Go(wake Signal, step Step) {
	g.running.Go(func() {
		timer := time.NewTimer(0)
		defer timer.Stop()
		for {
			select {
			case <-g.stop:
				return
			case <-wake:
			case <-timer.C:
			}
			if next, _ := step(); next.IsZero() {
				timer.Stop()
			} else {
				timer.Reset(next.Sub(g.now()))
			}
		}
	})
}

// Stop waits for the steps under way, and ends the workers.
func (g *Group) Stop() {
	g.stopping.Do(func() { close(g.stop) })
	g.running.Wait()
}
