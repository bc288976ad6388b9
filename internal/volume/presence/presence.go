// Package presence tells whether backing is there, from the calls that are made on it anyway.
//
// A call that is slow, or fails as if the server were gone, proves nothing: a
// long fsync is slow, and one deleted file is stale. It only prompts a probe of
// the root. Backing is away if the probe fails too, and hung if the probe gets no
// answer while no other waiting call does either. While backing is missing the
// probe is repeated, so its return is noticed without any traffic.
//
// It also counts the calls, and remembers those that ended a long silence, which
// are the ones that wake a disk.
//
// A call costs a few atomic operations and two readings of the clock. While no call is under
// way and backing is there, no timer runs and no probe is made. All is safe for concurrent use.
package presence

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/internal/control/stats"
)

const (
	tickInterval = time.Second
	// patienceTicks is how long a probe may wait. Counting ticks leaves out the time for which the daemon did not run.
	patienceTicks = 4
)

// absenceErrors are what file systems return when their server or device is gone.
var absenceErrors = []syscall.Errno{
	syscall.EHOSTDOWN, syscall.EHOSTUNREACH, syscall.ENETDOWN, syscall.ENETUNREACH, syscall.ETIMEDOUT,
	syscall.ENOTCONN, syscall.ECONNABORTED, syscall.ECONNREFUSED, syscall.ECONNRESET, syscall.ESHUTDOWN,
	syscall.ESTALE, syscall.EIO, syscall.ENODEV, syscall.ENOMEDIUM,
}

// SuggestsAbsence reports whether an error is one that a missing backing gives. One file can give it too.
func SuggestsAbsence(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && slices.Contains(absenceErrors, errno)
}

// monitor judges backing by the calls that it is told of.
type monitor struct {
	// probe fails only if backing is away. Its calls are not judged.
	probe    func() error
	log      *slog.Logger
	activity activity
	// schedule has tick called once, an interval from now.
	schedule func()

	// Calls are counted in the current one of two groups. A tick swaps them once
	// the other is empty, so a call that is left in the other has lasted a whole tick.
	groups  [2]atomic.Int64
	current atomic.Uint32
	ticks   atomic.Uint32
	ticking atomic.Bool
	// progressed is set when a call that had to wait succeeds.
	progressed atomic.Bool
	state      atomic.Value // of stats.BackingState; changed under mu
	// missing is closed at the start of an outage and replaced at its end, under mu.
	missing atomic.Pointer[chan struct{}]

	mu      sync.Mutex
	probing bool
	// waited counts the ticks for which the probe has had no answer and nothing progressed.
	waited int
	// probed is set by a probe and cleared by a tick. doubted is an error that came in between.
	probed, doubted bool
	missingSince    time.Time
	closed          bool
}

func newMonitor(probe func() error, log *slog.Logger, state stats.BackingState) *monitor {
	m := &monitor{probe: probe, log: log, missingSince: time.Now()}
	m.activity.began = time.Now()
	m.state.Store(stats.BackingOK)
	m.missing.Store(new(make(chan struct{})))
	m.publish(state)
	m.schedule = func() { time.AfterFunc(tickInterval, m.tick) }
	return m
}

// State says what is known of backing. It never waits.
func (m *monitor) State() stats.BackingState { return m.state.Load().(stats.BackingState) }

// Missing returns a channel that is closed while backing is away or hung. Once
// backing is back it returns a new one, so ask again for each wait. It never waits.
func (m *monitor) Missing() <-chan struct{} { return *m.missing.Load() }

// call is one call under way.
type call struct {
	monitor     *monitor
	group, tick uint32
}

func (m *monitor) begin(op string, on *handle, name string) call {
	m.activity.begin(op, on, name)
	c := call{m, m.current.Load(), m.ticks.Load()}
	m.groups[c.group].Add(1)
	m.keepTicking()
	return c
}

// end returns err.
func (c call) end(err error) error {
	m := c.monitor
	m.groups[c.group].Add(-1)
	m.activity.end()
	switch {
	case err == nil && m.ticks.Load()-c.tick > 1:
		m.progressed.Store(true)
	case err != nil && SuggestsAbsence(err):
		m.doubt()
	}
	return err
}

func (m *monitor) keepTicking() {
	if !m.ticking.Load() && m.ticking.CompareAndSwap(false, true) {
		m.schedule()
	}
}

// doubt probes at once, but a stream of errors gets one probe a tick.
func (m *monitor) doubt() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.doubted = true; !m.probed {
		m.startProbe()
	}
	m.keepTicking()
}

func (m *monitor) tick() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return
	}
	m.ticks.Add(1)
	m.probed = false
	older := 1 - m.current.Load()
	overdue := m.groups[older].Load() > 0
	if !overdue {
		m.current.Store(older)
	}
	progressed := m.progressed.Swap(false)
	switch {
	case m.probing && progressed:
		m.waited = 0
	case m.probing:
		if m.waited++; m.waited >= patienceTicks {
			m.enter(stats.BackingHung, nil)
		}
	case overdue || m.doubted || m.State() != stats.BackingOK:
		m.startProbe()
	}
	// A call counts itself before it looks at ticking, so one of the two sees the other.
	m.ticking.Store(false)
	if m.probing || m.groups[0].Load()+m.groups[1].Load() > 0 {
		m.keepTicking()
	}
}

// startProbe needs mu.
func (m *monitor) startProbe() {
	if m.probing || m.closed {
		return
	}
	m.probing, m.probed, m.doubted, m.waited = true, true, false, 0
	go func() {
		err := m.probe()
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.probing = false; err == nil {
			m.enter(stats.BackingOK, nil)
		} else {
			m.enter(stats.BackingAway, err)
		}
	}()
}

// enter logs the start and the end of an outage. It needs mu.
func (m *monitor) enter(state stats.BackingState, cause error) {
	if m.closed {
		return
	}
	was := m.State()
	switch {
	case was == state:
	case state == stats.BackingOK:
		m.log.Info("backing is back", "after", time.Since(m.missingSince).Round(time.Second))
	case was == stats.BackingOK && state == stats.BackingHung:
		m.missingSince = time.Now()
		m.log.Warn("backing is hung; what needs it waits until it answers, and dirty data stays in the cache")
	case was == stats.BackingOK:
		m.missingSince = time.Now()
		m.log.Warn("backing is away; what needs it fails until it returns, and dirty data stays in the cache", "error", cause)
	}
	m.publish(state)
}

// publish keeps Missing closed only while State is missing too. It needs mu.
func (m *monitor) publish(state stats.BackingState) {
	was := m.State()
	if was.Missing() && !state.Missing() {
		m.missing.Store(new(make(chan struct{})))
	}
	m.state.Store(state)
	if !was.Missing() && state.Missing() {
		close(*m.missing.Load())
	}
}

func (m *monitor) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
}
