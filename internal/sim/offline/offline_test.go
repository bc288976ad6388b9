package offline

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
	"github.com/hybridfs/hybridfs/internal/sim/trace/tracetest"
	"github.com/hybridfs/hybridfs/policy"
)

type bench struct {
	t      *testing.T
	spool  *trace.Spool
	future *Future
	layout blockcache.Layout
}

type outcome struct {
	Stats
	erasures, diskReads uint64
	budget              *uint64
}

func newBench(t *testing.T, text string, capacity, pages int) bench {
	t.Helper()
	spool := tracetest.Spool(t, strings.NewReader(text))
	future, err := Annotate(t.Context(), spool)
	require.NoError(t, err)
	return bench{t, spool, future, Layout(capacity, pages, 0)}
}

// run also checks that the plan never holds more than the capacity, and that
// every hit finds the block that it is due, on flash or in the buffer.
func (b bench) run(name string) (o outcome) {
	b.t.Helper()
	spec, err := Parse(name)
	require.NoError(b.t, err)
	r, err := NewReplay(b.t.Context(), b.future, Config{
		Spec: spec, Layout: b.layout, Clock: &flashdev.VirtualClock{}, Duration: b.spool.Duration,
		Disk: func(write bool, _ policy.FileID, _, length int64) {
			if !write {
				o.diskReads += uint64(length / trace.BlockSize)
			}
		},
	})
	require.NoError(b.t, err)
	require.NoError(b.t, b.spool.Each(b.t.Context(), func(req trace.Request) error {
		if int(r.now) < len(r.slots) && r.plan.isReadHit(r.now) && r.flash.blocks[r.slots[r.now]].due != r.now {
			return fmt.Errorf("the hit at %d finds no block", r.now)
		}
		resident := len(r.flash.blocks) - int(r.flash.buffer)
		for _, live := range r.flash.sealed.live {
			resident += live
		}
		if resident > b.layout.Capacity {
			return fmt.Errorf("%d blocks are resident at %d", resident, r.now)
		}
		return r.Apply(req.Event)
	}), name)
	o.Stats, o.erasures, o.budget = r.Stats(), r.Device().Stats().Erasures, r.Budget()
	require.Equal(b.t, o.BlockWrites+o.CopyForwards, r.Device().Stats().Programs)
	return o
}

// script makes a trace of one block for each letter: read in lower case, written in upper case.
func script(letters string) string {
	var text strings.Builder
	for _, c := range letters {
		if c < 'a' {
			fmt.Fprintf(&text, "0,%d,4096,w,0\n", 8*(c-'A'))
		} else {
			fmt.Fprintf(&text, "0,%d,4096,r,0\n", 8*(c-'a'))
		}
	}
	return text.String()
}

// exhaustive tries every choice of admission and eviction. On demand, every
// miss is admitted and write hits count.
func exhaustive(letters string, capacity int, demand bool) (most uint64) {
	best := map[uint]uint64{0: 0} // by the set of resident blocks
	for _, c := range letters {
		bit := uint(1) << ((c | 0x20) - 'a')
		after := map[uint]uint64{}
		reach := func(set uint, hits uint64) {
			if bits.OnesCount(set) <= capacity {
				after[set], most = max(after[set], hits), max(most, hits)
			}
		}
		for set, hits := range best {
			if set&bit != 0 && (demand || c >= 'a') {
				hits++
			}
			if !demand {
				reach(set, hits)
			}
			for victim := range 8 {
				reach(set&^(1<<victim)|bit, hits)
			}
		}
		best = after
	}
	return most
}

func TestHitsEqualThoseOfExhaustiveSearch(t *testing.T) {
	for seed := range uint64(400) {
		rng := rand.New(rand.NewPCG(seed, 0))
		alphabet := []string{"abcdefg", "abcdefgabcdefgABCDEFG"}[seed%2]
		letters := make([]byte, 1+rng.IntN(80))
		for i := range letters {
			letters[i] = alphabet[rng.IntN(len(alphabet))]
		}
		capacity := 1 + rng.IntN(5)
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			b := newBench(t, script(string(letters)), capacity, 2)
			for _, name := range []string{"min", "min+", "c", "c:buffer=1"} {
				o := b.run(name)
				assert.Equal(t, exhaustive(string(letters), capacity, false), o.ReadHits, "%s on %s", name, letters)
				assert.Equal(t, b.spool.ReadAccesses-o.ReadHits, o.diskReads)
			}
			o := b.run("belady")
			assert.Equal(t, exhaustive(string(letters), capacity, true), o.ReadHits+o.WriteHits, "belady on %s", letters)
		})
	}
}

func TestWhichInsertionsAreMade(t *testing.T) {
	for _, c := range []struct {
		why, policy, letters string
		capacity             int
		hits, writes         uint64
	}{
		{"every miss displaces a block", "belady", "abcabdabcabd", 2, 3, 9},
		{"c and d are read around", "min", "abcabdabcabd", 2, 6, 2},
		{"a write that is overwritten or never read stays out", "min", "AABa", 2, 1, 1},
		{"a is inserted, and displaced unread", "min", "abba", 1, 1, 2},
		{"so it is not inserted", "min+", "abba", 1, 1, 1},
		{"a is reread once, b twice", "min-n", "aabbb", 1, 2, 1},
		{"neither is reread three times", "min-n:n=3", "aabbb", 1, 0, 0},
		{"blocks that die in the buffer never reach flash", "c", "aabbb", 1, 3, 0},
	} {
		o := newBench(t, script(c.letters), c.capacity, 2).run(c.policy)
		assert.Equal(t, Stats{ReadHits: c.hits, BlockWrites: c.writes}, Stats{ReadHits: o.ReadHits, BlockWrites: o.BlockWrites}, "%s: %s", c.policy, c.why)
	}
}

func TestEachTechniqueSavesErasuresAndNoHit(t *testing.T) {
	b := newBench(t, tracetest.Zipf(1, 30_000, 40_000, 0.2), 1000, 16)
	before := b.run("min")
	for _, name := range []string{"min+", "c:buffer=1", "c"} {
		o := b.run(name)
		assert.Equal(t, before.ReadHits, o.ReadHits, name)
		assert.Less(t, o.erasures, before.erasures, name)
		before = o
	}
}

func TestAnEraseBudgetIsKeptAndUsed(t *testing.T) {
	b := newBench(t, tracetest.Zipf(2, 30_000, 40_000, 0.2), 1000, 16)
	perDay := float64(b.layout.Containers) * b.spool.Duration.Hours() / 24
	for limited, unlimited := range map[string]string{"min-t": "min+", "c-t": "c"} {
		full := b.run(unlimited)
		for options, budget := range map[string]uint64{
			"":            full.erasures / 2,
			":budget=10%": full.erasures / 10,
			":budget=300": 300,
			":budget=0":   0,
			":epbpd=1000": uint64(1000 * perDay),
		} {
			o := b.run(limited + options)
			require.Equal(t, &budget, o.budget, limited+options)
			assert.LessOrEqual(t, o.erasures, budget, limited+options)
			assert.GreaterOrEqual(t, o.erasures, budget*9/10, limited+options)
			assert.Less(t, o.ReadHits, full.ReadHits, limited+options)
			assert.Greater(t, o.ReadHits, full.ReadHits/4, "%s keeps the most useful insertions", limited+options)
		}
		assert.Equal(t, full.Stats, b.run(limited+":budget=100%").Stats)
	}
}

func TestARateNeedsAClock(t *testing.T) {
	b := newBench(t, "1\n1\n", 1, 2)
	spec, err := Parse("c-t:epbpd=5")
	require.NoError(t, err)
	_, err = NewReplay(t.Context(), b.future, Config{Spec: spec, Layout: b.layout})
	assert.ErrorContains(t, err, "needs a trace with a clock")
}

func TestDeletedBlocksAreNotHitAndWarmedOnesAre(t *testing.T) {
	const all = "0 read 1 0 16384 0\n"
	for between, hits := range map[string]uint64{
		"0 barrier 1 0 0 0\n":                    4,
		"0 delete 1 0 0 0\n":                     0,
		"0 delete 2 0 0 0\n":                     4,
		"0 truncate 1 4097 0 0\n":                2,
		"0 discard 1 1 12286 0\n":                3,
		"0 discard 1 4096 999999999999 0\n":      1,
		"0 delete 1 0 0 0\n0 warm 1 0 12288 0\n": 3,
	} {
		o := newBench(t, "#hybridfs-trace 1\n"+all+between+all, 8, 2).run("min+")
		assert.Equal(t, hits, o.ReadHits, between)
	}
}

func TestParseNamesTheBadPart(t *testing.T) {
	for text, want := range map[string]string{
		"max":                  "choose one of belady, min, min+",
		"min:n=2":              "it has no options",
		"c-t:n=2":              "choose from budget, epbpd, buffer",
		"min-n:n=0":            `n="0": want a whole number`,
		"c:buffer":             `buffer="": want a whole number`,
		"min-t:budget=-1":      "want a number of 0 or more",
		"min-t:epbpd=5%":       "want a number of 0 or more",
		"c-t:budget=1e16":      "up to 1e+15",
		"c-n:n=2,n=3":          "option n is given twice",
		"c-t:budget=9,epbpd=5": "give budget or epbpd, not both",
		"c-t:budget=nan":       "want a number of 0 or more",
	} {
		_, err := Parse(text)
		assert.ErrorContains(t, err, want)
	}
}

func TestMaxSetFindsItsLargestAcrossLevels(t *testing.T) {
	members := []position{0, 63, 64, 4095, 4096, 262143, 262144, 299999}
	s := newMaxSet(300000)
	for _, p := range members {
		s.add(p)
	}
	for i := len(members) - 1; i >= 0; i-- {
		require.Equal(t, members[i], s.max())
		s.remove(members[i])
	}
	assert.True(t, s.empty())
}

func TestOnlyASmallCacheDepartsFromThePapersGeometry(t *testing.T) {
	assert.Equal(t, flashdev.Geometry{Containers: 1071, Pages: 512}, Layout(512*1000-1, 0, 0).Geometry)
	assert.Equal(t, flashdev.Geometry{Containers: 39, Pages: 2}, Layout(70, 0, 0).Geometry)
	assert.Equal(t, flashdev.Geometry{Containers: 3, Pages: 1}, Layout(1, 0, 0).Geometry)
}
