package trace

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
)

const (
	queuedEvents = 1 << 16 // 3.5 MiB, and a second of a busy mount
	batchBytes   = 64 << 10
	// idleDelay lets events gather, so that a mount does not pay for a wake-up and a write for each.
	idleDelay     = 20 * time.Millisecond
	closePatience = 10 * time.Second
)

// Recorder writes a mount's events as a trace. Record never waits: when the
// output falls behind, events are dropped, and the trace says how many and where.
type Recorder struct {
	out     io.WriteCloser
	origin  time.Time
	queue   chan queued
	gap     atomic.Uint64 // dropped since the last event that was queued
	dropped atomic.Uint64

	start, stop sync.Once
	closing     chan struct{}
	closed      chan struct{}
	err         error // the writer's until closed is closed
}

var _ blockcache.Recorder = (*Recorder)(nil)

type queued struct {
	Request
	gap uint64
}

// NewRecorder returns a recorder that queues events until Start. It takes over out.
func NewRecorder(out io.WriteCloser) *Recorder {
	return &Recorder{
		out:     out,
		origin:  time.Now(),
		queue:   make(chan queued, queuedEvents),
		closing: make(chan struct{}),
		closed:  make(chan struct{}),
	}
}

// Start begins the trace with the mount's settings, which are known only once its cache is open.
func (r *Recorder) Start(m Mount) {
	r.start.Do(func() { go r.run(m.appendHeader(nil)) })
}

// Record queues an event, or drops it.
func (r *Recorder) Record(e blockcache.Event) {
	q := queued{Request{Event: e, Time: time.Since(r.origin)}, r.gap.Swap(0)}
	select {
	case r.queue <- q:
	default:
		r.gap.Add(q.gap + 1)
		r.dropped.Add(1)
	}
}

// Dropped counts the events that are missing from the trace.
func (r *Recorder) Dropped() uint64 { return r.dropped.Load() }

// Close writes what is queued and the end mark, and closes the output. It
// returns the first failure to write, and gives up on an output that is stuck.
func (r *Recorder) Close() error {
	r.start.Do(func() {
		r.err = r.out.Close()
		close(r.closed)
	})
	r.stop.Do(func() { close(r.closing) })
	select {
	case <-r.closed:
		if r.err != nil {
			return fmt.Errorf("the trace is incomplete: %w", r.err)
		}
		return nil
	case <-time.After(closePatience):
		return errors.New("the trace is incomplete: its file takes no more data")
	}
}

func (r *Recorder) run(header []byte) {
	defer close(r.closed)
	r.write(header, 0)
	ticker := time.NewTicker(idleDelay)
	defer ticker.Stop()
	batch := make([]byte, 0, 2*batchBytes)
	for {
		select {
		case <-ticker.C:
			r.drain(batch)
		case <-r.closing:
			r.drain(batch)
			now := time.Since(r.origin)
			r.write(fmt.Appendf(appendGap(batch, now, r.gap.Swap(0)), "%d end\n", now), 0)
			if err := r.out.Close(); r.err == nil {
				r.err = err
			}
			return
		}
	}
}

// drain writes whole lines only, so that a killed daemon leaves a readable trace.
func (r *Recorder) drain(batch []byte) {
	for len(r.queue) > 0 {
		var events uint64
		for batch = batch[:0]; len(r.queue) > 0 && len(batch) < batchBytes; events++ {
			q := <-r.queue
			batch = appendEvent(appendGap(batch, q.Time, q.gap), q.Request)
		}
		r.write(batch, events)
	}
}

// write stops for good at the first failure, which may have left half a line.
func (r *Recorder) write(lines []byte, events uint64) {
	if r.err == nil {
		_, r.err = r.out.Write(lines)
	}
	if r.err != nil {
		r.dropped.Add(events)
	}
}

func appendGap(out []byte, at time.Duration, events uint64) []byte {
	if events == 0 {
		return out
	}
	return fmt.Appendf(out, "%d dropped %d\n", at, events)
}
