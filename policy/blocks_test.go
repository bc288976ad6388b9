package policy

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
)

// residentAfter reads the blocks in turn, and lists those that are resident at the end.
func residentAfter(t *testing.T, text string, capacity int, reads ...int) (blocks []int) {
	m := newModel(t, text, capacity, 1)
	for _, n := range reads {
		m.read(n)
	}
	for _, key := range m.keys() {
		blocks = append(blocks, int(key.Block))
	}
	return blocks
}

func TestVictims(t *testing.T) {
	for _, c := range []struct {
		why, policy string
		reads, want []int
	}{
		{"a hit protects", "lru", []int{1, 2, 3, 1, 4}, []int{1, 3, 4}},
		{"a hit does not protect", "fifo", []int{1, 2, 3, 1, 4}, []int{2, 3, 4}},
		{"old hits count", "lfu", []int{1, 1, 2, 3, 4, 5, 6}, []int{1, 5, 6}},
		{"a first miss is refused", "larc", []int{1, 2, 3, 4}, []int{1, 2, 3}},
		{"a second miss is admitted", "larc", []int{1, 2, 3, 4, 4}, []int{2, 3, 4}},
		{"a scan spares what was used again", "arc", []int{1, 1, 2, 3, 4, 5, 6}, []int{1, 5, 6}},
		{"two hits earn the main queue", "s3fifo", []int{1, 1, 1, 2, 3, 4, 5, 6}, []int{1, 5, 6}},
		{"one hit does not", "s3fifo", []int{1, 1, 2, 3, 4}, []int{2, 3, 4}},
		{"unless it is set to", "s3fifo:promote=1", []int{1, 1, 2, 3, 4}, []int{1, 3, 4}},
		{"a ghost keeps its count", "mq", []int{1, 2, 3, 4, 1, 5, 6, 7}, []int{1, 6, 7}},
		{"an unused block sinks", "mq", []int{1, 1, 2, 3, 4, 5, 6, 7, 8, 9}, []int{7, 8, 9}},
		{"a hit earns a second chance", "dualq", []int{1, 2, 3, 1, 4}, []int{1, 3, 4}},
	} {
		assert.Equal(t, c.want, residentAfter(t, c.policy, 3, c.reads...), "%s: %s", c.policy, c.why)
	}
}

func TestSACEqualsDualQueueWhenCompletionsAreInOrder(t *testing.T) {
	s, d := newModel(t, "sac", 300, 1), newModel(t, "dualq", 300, 1)
	rng := rand.New(rand.NewPCG(1, 1))
	for range 50_000 {
		n := rng.IntN(1 + rng.IntN(1000))
		s.read(n)
		d.access(Request{Key: block(n), Overtaken: rng.Uint32N(100)})
	}
	assert.Equal(t, d.hits, s.hits)
	assert.Equal(t, d.keys(), s.keys())
}

func TestSACEvictsFromIdleChannelsUntilQueue0IsStale(t *testing.T) {
	m := newModel(t, "sac", 300, 1)
	m.readAll(0, 100)
	overtake := func(first, end int) {
		for n := first; n < end; n++ {
			m.access(Request{Key: block(n), Overtaken: 8})
		}
	}
	overtake(1000, 1490)
	assert.Equal(t, 1.0, m.cached(0, 100), "blocks from busy channels are protected")
	overtake(2000, 2400)
	assert.Zero(t, m.cached(0, 100), "but not for ever")
	assert.Equal(t, 100, m.policy.(*sac).blocks.len(sacProtected), "and the protection queue shrinks back")
}
