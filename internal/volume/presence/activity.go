package presence

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hybridfs/hybridfs/internal/control/stats"
)

// keptWakeups is how many of the latest wake-ups are remembered.
const keptWakeups = 16

// Activity is what has been asked of backing.
type Activity struct {
	// Calls includes the probes.
	Calls uint64
	// Wakeups counts them all. Latest holds the last few, oldest first.
	Wakeups uint64
	Latest  []stats.Wakeup
}

// Activity never waits for backing.
func (d *Disk) Activity() Activity {
	a := &d.activity
	a.mu.Lock()
	defer a.mu.Unlock()
	return Activity{a.calls.Load(), a.wakeups, slices.Clone(a.latest)}
}

// NoteWakeups has each call remembered from now on that follows so long a silence. caller is
// asked only then, ahead of the call, while any lock of the volume may be held.
func (d *Disk) NoteWakeups(silence time.Duration, caller func() stats.Caller) {
	d.activity.alarm.Store(&alarm{silence, caller})
}

type alarm struct {
	silence time.Duration
	caller  func() stats.Caller
}

// activity counts calls. A silence lasts from the end of a call, so a long call is none.
type activity struct {
	began    time.Time
	alarm    atomic.Pointer[alarm] // nil while no wake-ups are noted
	calls    atomic.Uint64
	underWay atomic.Int64
	// silentSince is the time.Duration from began to the end of the last call.
	silentSince atomic.Int64

	mu      sync.Mutex
	wakeups uint64
	latest  []stats.Wakeup
}

func (a *activity) begin(op string, on *handle, name string) {
	a.calls.Add(1)
	if a.underWay.Add(1) > 1 {
		return
	}
	alarm := a.alarm.Load()
	if alarm != nil && time.Since(a.began)-time.Duration(a.silentSince.Load()) >= alarm.silence {
		a.remember(stats.Wakeup{Time: time.Now(), Operation: op, Path: on.path(name), Caller: alarm.caller()})
	}
}

// end stamps the time first, so a call that finds none under way also finds when the last one ended.
func (a *activity) end() {
	a.endSilence()
	a.underWay.Add(-1)
}

func (a *activity) endSilence() { a.silentSince.Store(int64(time.Since(a.began))) }

func (a *activity) remember(w stats.Wakeup) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.wakeups++
	if len(a.latest) == keptWakeups {
		a.latest = slices.Delete(a.latest, 0, 1)
	}
	a.latest = append(a.latest, w)
}
