package policy

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func forEachPolicy(t *testing.T, test func(t *testing.T, name string)) {
	for _, name := range append(Names(), "wlfc:fill=1") {
		t.Run(name, func(t *testing.T) { test(t, name) })
	}
}

// The model checks the contract at each call. Its blocks and the policy's own account must also agree.
func TestAnySequenceOfCallsKeepsTheContract(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, name string) {
		rapid.Check(t, func(t *rapid.T) {
			capacity := rapid.IntRange(1, 200).Draw(t, "capacity")
			m := newModel(t, name, capacity, rapid.SampledFrom([]int{1, 4, 8}).Draw(t, "pages"))
			burst := func(step func(Key, *rand.Rand)) func(*rapid.T) {
				return func(t *rapid.T) {
					rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
					span := rapid.IntRange(1, 2*capacity).Draw(t, "span")
					for range rapid.IntRange(1, 2*capacity).Draw(t, "count") {
						step(Key{FileID(rng.IntN(2)), BlockNo(rng.IntN(span))}, rng)
					}
				}
			}
			t.Repeat(map[string]func(*rapid.T){
				"read": burst(func(key Key, rng *rand.Rand) {
					m.access(Request{Key: key, Overtaken: rng.Uint32() >> rng.IntN(40)})
				}),
				"mix": burst(func(key Key, rng *rand.Rand) {
					m.access(Request{Key: key, Write: rng.IntN(2) == 0, Run: rng.Uint64N(2) * streamRun})
				}),
				"insert":  burst(func(key Key, _ *rand.Rand) { m.insert(key) }),
				"remove":  burst(func(key Key, _ *rand.Rand) { m.remove(key) }),
				"resize":  func(t *rapid.T) { m.resize(rapid.IntRange(1, capacity).Draw(t, "to")) },
				"remount": func(*rapid.T) { m.remount(name) },
				"":        func(t *rapid.T) { checkAccount(t, m) },
			})
			checkByEmptying(m)
		})
	})
}

// checkByEmptying needs no look inside the policy. One that has lost track of a
// block cannot evict it, and one that counts a block too many evicts a stranger.
func checkByEmptying(m *model) {
	m.resize(1)
	m.insert(Key{File: 2})
}

// checkAccount counts the blocks in the policy's own structures, where it knows them.
func checkAccount(t require.TestingT, m *model) {
	held := 0
	switch p := m.policy.(type) {
	case *lru:
		held = p.blocks.keys
	case fifo:
		held = p.blocks.keys
	case *lfu:
		held = p.blocks.keys
	case *sac:
		held = p.blocks.keys
	case *larc:
		held = p.blocks.len(larcCached)
	case *mq:
		held = p.blocks.keys - p.blocks.len(p.levels)
	case *s3fifo:
		held = p.blocks.len(s3Small) + p.blocks.len(s3Main)
	case *arc:
		held = p.blocks.len(arcOnce) + p.blocks.len(arcAgain)
		require.LessOrEqual(t, p.blocks.keys, 2*m.capacity)
	case *ripq:
		for _, s := range p.sections {
			held += s.blocks
		}
	case *auto:
		checkHeat(t, p)
		held = p.resident
	case *pannier:
		for c, k := range p.containers {
			if held += k.blocks - k.dead; m.sealed[c] {
				require.NotZero(t, p.survival.position[c])
			}
		}
	case *wlfc:
		checkBuckets(t, m, p)
		return
	default:
		return
	}
	require.Equal(t, len(m.resident), held)
}

func TestAWorkingSetThatFitsStaysCached(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, name string) {
		m := newModel(t, name, 2048, 32)
		m.readAll(0, 1024)
		for range 5 {
			assert.Equal(t, 1.0, m.readAll(0, 1024))
		}
		assert.Equal(t, 1024, m.writes+m.copies)
	})
}

func TestANewWorkingSetReplacesTheOld(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, name string) {
		m := newModel(t, name, 2048, 32)
		m.readAll(0, 2048)
		for range 8 {
			m.readAll(10_000, 10_700)
		}
		assert.Greater(t, m.readAll(10_000, 10_700), 0.95)
	})
}

func TestRemovalMakesRoom(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, name string) {
		m := newModel(t, name, 2048, 32)
		m.readAll(0, 2048)
		for n := range 2048 {
			m.remove(block(n))
		}
		m.readAll(5000, 6000)
		assert.Equal(t, 1.0, m.cached(5000, 6000))
	})
}

// skewed accesses blocks by a Zipf law, one in five as a write.
func skewed(m *model, accesses int) {
	rng := rand.New(rand.NewPCG(1, 2))
	popular := rand.NewZipf(rng, 1.05, 50, 40_000)
	for range accesses {
		m.access(Request{Key: block(int(popular.Uint64())), Write: rng.IntN(5) == 0, Overtaken: rng.Uint32N(4)})
	}
}

// A change in these counts is a change in the algorithm.
func TestCountsOnASkewedLoad(t *testing.T) {
	want := map[string][3]int{
		"auto":        {50564, 16687, 3775},
		"lru":         {45012, 64034, 0},
		"fifo":        {39285, 68660, 0},
		"lfu":         {53583, 57225, 0},
		"mq":          {54024, 56776, 0},
		"arc":         {54106, 56778, 0},
		"larc":        {54701, 15823, 0},
		"dualq":       {45988, 63251, 0},
		"s3fifo":      {54109, 56806, 0},
		"sac":         {47225, 62277, 0},
		"wlfc":        {2998, 97601, 0},
		"ripq":        {50065, 60025, 8603},
		"pannier":     {50497, 43533, 8514},
		"wlfc:fill=1": {2203, 98228, 0},
	}
	counts := func(t *testing.T, name string) [3]int {
		m := newModel(t, name, 2048, 32)
		skewed(m, 100_000)
		return [3]int{m.hits, m.writes, m.copies}
	}
	for name := range want {
		t.Run(name, func(t *testing.T) { assert.Equal(t, want[name], counts(t, name), "hits, writes, copies") })
	}
	// A policy whose counts are not pinned must still repeat them, as the simulator promises.
	for _, name := range Names() {
		if _, pinned := want[name]; !pinned {
			t.Run(name, func(t *testing.T) {
				first := counts(t, name)
				t.Log("hits, writes, copies:", first)
				assert.Equal(t, first, counts(t, name))
			})
		}
	}
}

type indifferentHost struct{}

func (*indifferentHost) Evict(Key)           {}
func (*indifferentHost) Fixed(Container) int { return 0 }
func (*indifferentHost) Seal(Stream)         {}

func BenchmarkMiss(b *testing.B) {
	for _, name := range Names() {
		spec, err := Parse(name)
		require.NoError(b, err)
		p := spec.New(Env{Capacity: 1 << 16, Containers: 140, Pages: 512, Host: &indifferentHost{}})
		if spec.Containers() {
			continue
		}
		b.Run(name, func(b *testing.B) {
			for n := 0; b.Loop(); n++ {
				p.Miss(Request{Key: block(n)})
			}
		})
	}
}
