package flashdev

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// Clock is the time that the channels' queues run on.
type Clock interface {
	Now() time.Duration
	// WaitUntil is told when an operation completes.
	WaitUntil(t time.Duration)
}

const (
	// coarseSleep is how far time.Sleep may overshoot.
	coarseSleep = 2 * time.Millisecond
	// timerSlack is about how far the kernel lets nanosleep overshoot.
	timerSlack = 60 * time.Microsecond
)

type realClock struct {
	start time.Time
	wait  bool
}

// RealClock follows the monotonic clock. With wait, operations last as long as the model says.
func RealClock(wait bool) Clock { return &realClock{start: time.Now(), wait: wait} }

func (c *realClock) Now() time.Duration { return time.Since(c.start) }

func (c *realClock) WaitUntil(t time.Duration) {
	if !c.wait {
		return
	}
	for left := t - c.Now(); left > 0; left = t - c.Now() {
		switch {
		case left > 2*coarseSleep:
			time.Sleep(left - coarseSleep)
		case left > timerSlack:
			span := unix.NsecToTimespec(int64(left - timerSlack))
			_ = unix.Nanosleep(&span, nil) // the loop makes up for an interrupted sleep
		default:
			runtime.Gosched()
		}
	}
}

// VirtualClock is a simulation's time. The zero value is ready.
type VirtualClock struct{ now, done time.Duration }

// Set moves the present to t, and forgets the completions so far.
func (c *VirtualClock) Set(t time.Duration) { c.now, c.done = t, t }

// Now is the time last Set.
func (c *VirtualClock) Now() time.Duration { return c.now }

// WaitUntil notes a completion and returns at once.
func (c *VirtualClock) WaitUntil(t time.Duration) { c.done = max(c.done, t) }

// Done is the latest completion since Set, or the present if there was none.
func (c *VirtualClock) Done() time.Duration { return c.done }
