package policy

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const autoCapacity = 8192

func newAutoModel(t *testing.T) *model { return newModel(t, "auto", autoCapacity, 64) }

func checkHeat(t require.TestingT, p *auto) {
	resident := 0
	for _, k := range p.containers {
		var heat [maxUses + 1]int32
		for _, m := range k.marks {
			heat[m.usage().uses()] += heats[m]
			resident += min(int(m), 1)
		}
		if heat != k.heat {
			require.Equal(t, heat, k.heat)
		}
	}
	require.Equal(t, p.resident, resident)
}

// readTwice reads each block from first up to end, and again when it is so many blocks behind.
func readTwice(m *model, first, end, distance int) (secondHits float64) {
	before := m.hits
	for n := first; n < end+distance; n++ {
		if n < end {
			m.read(n)
		}
		if n-distance >= first {
			m.read(n - distance)
		}
	}
	return float64(m.hits-before) / float64(end-first)
}

func TestAutoIsTheDefault(t *testing.T) { assert.Equal(t, "auto", Spec{}.String()) }

func TestAScanSparesTheHotSet(t *testing.T) {
	const hot, far = autoCapacity * 40 / 128, 1 << 30
	histories := map[string]func(*model){
		"empty":          func(*model) {},
		"full":           func(m *model) { m.readAll(far, far+2*autoCapacity) },
		"filter is open": func(m *model) { readTwice(m, far, far+4*autoCapacity, 100) },
	}
	for name, prepare := range histories {
		t.Run(name, func(t *testing.T) {
			m := newAutoModel(t)
			prepare(m)
			for range 3 {
				m.readAll(0, hot)
			}
			before := m.writes
			m.readAll(hot, hot+5*autoCapacity)
			assert.Greater(t, m.cached(0, hot), 0.95)
			assert.Less(t, m.writes-before, autoCapacity)
		})
	}
}

func TestBackupAfterBackupWritesNothing(t *testing.T) {
	m := newAutoModel(t)
	m.readAll(0, 6*autoCapacity)
	before := m.writes
	for range 3 {
		m.readAll(0, 6*autoCapacity)
	}
	assert.Less(t, m.writes-before, autoCapacity/50)
}

func TestDataReadExactlyTwiceHits(t *testing.T) {
	for _, distance := range []int{1, autoCapacity / 10, autoCapacity / 3, autoCapacity * 2 / 3} {
		t.Run(fmt.Sprint(distance), func(t *testing.T) {
			m := newAutoModel(t)
			m.readAll(1<<30, 1<<30+3*autoCapacity)
			assert.Greater(t, readTwice(m, 0, 30*autoCapacity, distance), 0.85)
			assert.Less(t, m.copies, m.writes/10)
		})
	}
}

func TestFilesReadExactlyTwiceHit(t *testing.T) {
	const size, files = autoCapacity / 3, 60
	m := newAutoModel(t)
	m.readAll(1<<30, 1<<30+3*autoCapacity)
	hits := 0.0
	for first := 0; first < files*size; first += size {
		m.readAll(first, first+size)
		hits += m.readAll(first, first+size)
	}
	assert.Greater(t, hits/files, 0.85)
}

func TestWritesThatAreReadBackAreKeptBesideAScan(t *testing.T) {
	m := newAutoModel(t)
	const blocks = 20 * autoCapacity
	for n := range blocks {
		m.read(1<<30 + n)
		m.write(n + 100)
		m.read(n)
	}
	assert.Greater(t, m.hits, blocks*9/10)
	assert.Less(t, m.writes, blocks*11/10)
}

func TestALoopLargerThanTheCacheLeavesItAlone(t *testing.T) {
	m := newAutoModel(t)
	for range 10 {
		m.readAll(0, 2*autoCapacity)
	}
	assert.Greater(t, m.readAll(0, 2*autoCapacity), 0.45)
	assert.Less(t, m.writes+m.copies, 2*autoCapacity)
}

func TestAHotSetThatMovesIsFollowed(t *testing.T) {
	m := newAutoModel(t)
	rng := rand.New(rand.NewPCG(1, 1))
	const hot = autoCapacity * 9 / 10
	for first := 0; first < 5*hot; first += hot {
		for range 10 * hot {
			m.read(first + rng.IntN(hot))
		}
		assert.Greater(t, m.cached(first, first+hot), 0.9, "hot set at %d", first)
	}
}

func TestOverwritesEvictNothingFromARoomyCache(t *testing.T) {
	m := newAutoModel(t)
	m.readAll(0, autoCapacity/2)
	rng := rand.New(rand.NewPCG(1, 1))
	for range 10 * autoCapacity {
		m.write(1<<20 + rng.IntN(autoCapacity/8))
	}
	assert.Equal(t, 1.0, m.cached(0, autoCapacity/2))
}

func heapBytes() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestAutoStatePerBlock(t *testing.T) {
	const capacity, pages = 1 << 18, 512
	for stride, limit := range map[int]float64{1: 3.3, groupBlocks: 9.3} {
		before := heapBytes()
		p := newAuto(Env{Capacity: capacity, Containers: capacity / pages, Pages: pages})
		for n := range 6 * capacity {
			if key := block(n * stride); p.Miss(Request{Key: key}) && n < capacity {
				p.Placed(key, Place{Container(n / pages), uint32(n % pages)}, Place{}, false)
			}
		}
		assert.Less(t, float64(heapBytes()-before)/capacity, limit, "misses %d blocks apart", stride)
		runtime.KeepAlive(p)
	}
}

func TestHistoryReachesBack(t *testing.T) {
	const capacity = 1 << 14
	for stride, reach := range map[int]int{1: 2 * capacity, groupBlocks: capacity} {
		h := newHistory(capacity)
		const misses = 10 * capacity
		for n := range misses {
			h.miss()
			h.put(block(n*stride), newMark(usedTwice, 0))
		}
		known := 0
		for back := range reach {
			m, ticks := h.take(block((misses-1-back)*stride)), back*ticksPerCapacity/capacity
			if m == newMark(usedTwice, ticks) || m == newMark(usedTwice, ticks+1) {
				known++
			}
		}
		assert.Greater(t, known, reach*98/100, "stride %d", stride)
		wrong := 0
		for n := range 5 * capacity {
			wrong += min(int(h.take(block(n*stride))), 1)
		}
		// A bucket has 16 memos, and two doublings leave 14 bits of fingerprint.
		assert.Less(t, wrong, 5*capacity*16>>14, "stride %d", stride)
	}
}

// pinningHost has pinned every page of container 0.
type pinningHost struct {
	*indifferentHost
	pages int
}

func (h pinningHost) Fixed(c Container) int { return h.pages * int(1-min(c, 1)) }

func TestAutoPassesOverAContainerThatWouldBeCopiedWhole(t *testing.T) {
	const pages = 8
	p := newAuto(Env{Capacity: pages, Containers: 2, Pages: pages, Host: pinningHost{pages: pages}})
	for n := range pages {
		p.Insert(block(n))
		p.Placed(block(n), Place{1, uint32(n)}, Place{}, false)
	}
	p.Sealed(0, 0)
	p.Sealed(1, 0)
	victim, ok := p.Victim()
	assert.True(t, ok)
	assert.EqualValues(t, 1, victim)
}
