package flashdev

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// talliesPerProcessor makes it unlikely that two processors are dealt the same tally.
const talliesPerProcessor = 4

// tallies gives each processor its own set of the channels' counters, so that
// counting a read writes no cache line that another processor uses.
type tallies struct {
	all [][]channel
	// nearby only points into all, so no count is lost when it forgets an entry.
	// A Pool is the one way that Go offers to keep a value with a processor.
	nearby sync.Pool
	dealt  atomic.Uint32
}

func newTallies(channels int) *tallies {
	t := &tallies{all: make([][]channel, talliesPerProcessor*runtime.GOMAXPROCS(0))}
	for i := range t.all {
		t.all[i] = make([]channel, channels)
	}
	t.nearby.New = func() any { return &t.all[t.dealt.Add(1)%uint32(len(t.all))] }
	return t
}

// local returns this processor's tally. The counters are atomic, so sharing one costs only time.
func (t *tallies) local() []channel {
	tally := t.nearby.Get().(*[]channel)
	t.nearby.Put(tally)
	return *tally
}
