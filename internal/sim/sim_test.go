package sim

import (
	"context"
	"fmt"
	"math"
	"math/big"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
	"github.com/hybridfs/hybridfs/internal/sim/trace/tracetest"
)

var through = Options{Engine: blockcache.Config{WritePolicy: blockcache.Through}, Alpha: 0.5}

func parseBytes(text string) (int64, error) {
	n, err := humanize.ParseBytes(text)
	return int64(n), err
}

func spoolOf(tb testing.TB, text string) *trace.Spool {
	tb.Helper()
	return tracetest.Spool(tb, strings.NewReader(text))
}

func tryRun(ctx context.Context, s *Simulator, policyList, sizeList string) ([]Result, error) {
	policies, err := ParsePolicies(policyList)
	if err != nil {
		return nil, err
	}
	sizes, err := ParseSizes(sizeList, parseBytes)
	if err != nil {
		return nil, err
	}
	return s.Run(ctx, policies, sizes)
}

func simulate(tb testing.TB, spool *trace.Spool, opts Options, policies, sizes string) []Result {
	tb.Helper()
	s := New(spool, opts)
	results, err := tryRun(tb.Context(), s, policies, sizes)
	require.NoError(tb, err)
	require.InDelta(tb, 1, s.Progress(), 0)
	return results
}

func TestFiguresOfATraceWorkedByHand(t *testing.T) {
	// Two blocks miss in one I/O, then hit; one is overwritten half a day later.
	spool := spoolOf(t, "0,0,8192,r,0\n0,0,8192,r,100\n0,0,4096,w,43200\n")
	r := simulate(t, spool, through, "belady", "8KiB")[0]
	assert.Equal(t, []uint64{5, 3, 4, 2}, []uint64{r.Accesses, r.Hits, r.ReadAccesses, r.ReadHits})
	assert.Equal(t, []uint64{1, 8192, 1, 4096}, []uint64{r.BackingReads, r.BackingReadBytes, r.BackingWrites, r.BackingWriteBytes})
	assert.EqualValues(t, 3, r.FlashWrites)
	assert.InDelta(t, 2.0/3, *r.FUE, 1e-9)
	assert.InDelta(t, 1, *r.WriteAmplification, 1e-9)
	assert.InDelta(t, 2*3*4096, *r.FlashBytesPerDay, 1e-9)
	const miss, hit, write = 7000 + 8192/120.0, 150, 7000 + 4096/120.0
	assert.InDelta(t, (miss+hit+write)/3, r.MeanLatencyMicros, 0.01)
	assert.InEpsilon(t, miss, r.P99LatencyMicros, 0.01)

	online := simulate(t, spool, through, "lru", "8KiB")[0]
	assert.Equal(t, []uint64{3, 3, 1, 8192}, []uint64{online.Hits, online.FlashWrites, online.BackingReads, online.BackingReadBytes})
}

func TestEveryPolicyRunsAndNoneBeatsTheOptimum(t *testing.T) {
	spool := spoolOf(t, tracetest.Zipf(1, 20_000, 30_000, 0.2))
	results := simulate(t, spool, through, "min,all", "10%")
	for _, r := range results {
		assert.Positive(t, r.ReadHits, r.Policy)
		assert.LessOrEqual(t, r.ReadHits, results[0].ReadHits, r.Policy)
		assert.GreaterOrEqual(t, r.FlashWriteBytes, r.CopyForwards*trace.BlockSize, r.Policy)
		assert.InDelta(t, float64(r.Erasures)/float64(r.Containers)/(spool.Duration.Hours()/24), *r.ErasuresPerBlockPerDay, 1e-6)
		if r.Policy == "min+" {
			assert.InDelta(t, 0.5, *r.WFUE, 1e-9)
		}
	}
	serial := through
	serial.Jobs = 1
	assert.Equal(t, results, simulate(t, spool, serial, "min,all", "10%"), "runs are deterministic")
}

func TestWFUEWeighsHitsAgainstErasedSpace(t *testing.T) {
	r := Result{ReadHits: 80, Erasures: 5, ContainerBlocks: 32}
	r.weigh(&Result{ReadHits: 100, Erasures: 40, ContainerBlocks: 16}, 0.2)
	assert.InDelta(t, 0.2*0.8+0.8*0.75, *r.WFUE, 1e-9)
}

func TestATraceWithoutAClockHasNoRates(t *testing.T) {
	s := New(spoolOf(t, "1\n2\n1\n"), through)
	results, err := tryRun(t.Context(), s, "lru", "100%")
	require.NoError(t, err)
	o := s.Outcome("t", results)
	assert.Nil(t, o.Trace.Seconds)
	assert.Nil(t, results[0].ErasuresPerBlockPerDay)
	assert.Nil(t, results[0].FlashBytesPerDay)
	assert.Contains(t, o.Notes[0], "no clock")
}

func TestWarmupIsLeftOutOfTheCounts(t *testing.T) {
	opts := through
	opts.Warmup = big.NewRat(1, 2)
	for _, r := range simulate(t, spoolOf(t, "1\n2\n1\n2\n"), opts, "lru,min", "100%") {
		assert.Equal(t, []uint64{2, 2, 0}, []uint64{r.Accesses, r.Hits, r.BackingReads}, r.Policy)
		assert.Less(t, r.P99LatencyMicros, 1000.0, r.Policy)
	}
}

func TestWriteBackAbsorbsOverwritesUntilItsDelayIsOver(t *testing.T) {
	var text strings.Builder
	text.WriteString("0,8,4096,r,0\n") // so that the first write is not at time 0
	for second := 1; second <= 100; second++ {
		fmt.Fprintf(&text, "0,0,4096,w,%d\n", second)
	}
	spool := spoolOf(t, text.String())
	written := func(w blockcache.WritePolicy, delay time.Duration) uint64 {
		opts := Options{Engine: blockcache.Config{WritePolicy: w, WritebackDelay: delay}}
		return simulate(t, spool, opts, "lru", "8MiB")[0].BackingWriteBytes / trace.BlockSize
	}
	assert.EqualValues(t, 100, written(blockcache.Through, time.Hour))
	assert.EqualValues(t, 1, written(blockcache.Persist, time.Hour))
	assert.EqualValues(t, 1, written(blockcache.Persist, math.MaxInt64))
	assert.InDelta(t, 10, written(blockcache.Persist, 10*time.Second), 2)
}

func TestTheAdvisedMountSizeGivesTheCapacity(t *testing.T) {
	for _, r := range simulate(t, spoolOf(t, "1\n"), through, "lru", "4KiB,30MiB,1GiB") {
		p, err := parsePolicy(r.Policy)
		require.NoError(t, err)
		layout, err := blockcache.LayoutForBytes(r.MountBytes, p.online)
		require.NoError(t, err)
		assert.GreaterOrEqual(t, layout.Capacity, r.CacheBlocks)
		assert.Less(t, r.MountBytes, int64(r.CacheBlocks)*trace.BlockSize*5/4+5<<20)
	}
}

func TestParsePolicies(t *testing.T) {
	policies, err := ParsePolicies("LRU, min-t:budget=25%,c-t:budget=9,buffer=2,lru,min+")
	require.NoError(t, err)
	assert.Equal(t, "[lru min-t:budget=25% c-t:budget=9,buffer=2 min+]", fmt.Sprint(policies))
}

func TestASizeInPercentIsRoundedDownExactly(t *testing.T) {
	sizes, err := ParseSizes("29%, 0.5 %,57.9%,8191", parseBytes)
	require.NoError(t, err)
	for i, want := range []int{290, 5, 579, 1} {
		got, err := sizes[i].blocks(1000)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestBadChoicesNameTheirCause(t *testing.T) {
	s := New(spoolOf(t, "1\n2\n"), through)
	for choice, want := range map[[2]string]string{
		{"best", "1MiB"}:                    "the offline ones are belady",
		{"lru,", "1MiB"}:                    `unknown policy ""`,
		{"lru", "0%"}:                       "holds no block",
		{"lru", "-5%"}:                      "not a percentage",
		{"lru", "1000"}:                     "less than one block of 4 KiB",
		{"lru", "10%"}:                      "10% of the trace's 2 distinct blocks is less than one block",
		{"lru", "1PB"}:                      "beyond the limit of 4.0 TiB",
		{"c-t:epbpd=1", "100%"}:             "needs a trace with a clock",
		{"lru", "99999999999999999999999%"}: "beyond the limit",
	} {
		_, err := tryRun(t.Context(), s, choice[0], choice[1])
		assert.ErrorContains(t, err, want)
	}
}

func TestPercentilesAreWithinOnePercent(t *testing.T) {
	for _, unit := range []time.Duration{1, time.Microsecond, time.Hour} {
		var h histogram
		for i := range 1000 {
			h.add(time.Duration(i+1) * unit)
		}
		assert.InEpsilon(t, float64(990*unit), float64(h.percentile(99)), 0.01)
		assert.InEpsilon(t, 500.5*float64(unit), float64(h.mean()), 0.002)
	}
}

func TestOnlineMemoryDoesNotGrowWithTheTrace(t *testing.T) {
	retained := func(requests int) int64 {
		heap := func() int64 {
			var m runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&m)
			return int64(m.HeapAlloc)
		}
		before := heap()
		s := New(spoolOf(t, tracetest.Zipf(1, requests, 8000, 0.2)), through)
		lru, err := parsePolicy("lru")
		require.NoError(t, err)
		runs, err := s.prepare([]Policy{lru}, []Size{{text: "4MiB", bytes: 4 << 20}})
		require.NoError(t, err)
		p := &player{}
		require.NoError(t, runs[0].build(t.Context(), p, &Result{}))
		require.NoError(t, s.spool.Each(t.Context(), p.play))
		defer runtime.KeepAlive(p)
		return heap() - before
	}
	short := retained(20_000)
	assert.Less(t, retained(320_000)-short, int64(300_000), "under a byte for each further request")
}

// BenchmarkLRU includes parsing the trace, and charges the CPU time of every thread.
func BenchmarkLRU(b *testing.B) {
	run := func(b *testing.B, open func() *trace.Spool) {
		var accesses uint64
		start := cpuTime(b)
		for b.Loop() {
			accesses += simulate(b, open(), through, "lru", "10%")[0].Accesses
		}
		b.ReportMetric(float64(accesses)/1e6/(cpuTime(b)-start).Seconds(), "Maccesses/cpu-s")
	}
	b.Run("zipf", func(b *testing.B) {
		text := tracetest.Zipf(1, 1_000_000, 1_000_000, 0.2)
		run(b, func() *trace.Spool { return spoolOf(b, text) })
	})
	for _, name := range longTraces {
		b.Run(name, func(b *testing.B) {
			run(b, func() *trace.Spool { return tracetest.Spool(b, tracetest.Public(b, name)) })
		})
	}
}

func cpuTime(tb testing.TB) time.Duration {
	var usage syscall.Rusage
	require.NoError(tb, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
