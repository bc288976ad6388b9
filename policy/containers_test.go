package policy

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A policy that saves every hit block, or passes over every container, would keep reclaim going for ever.
func TestReclaimEndsWhenEveryBlockIsHot(t *testing.T) {
	const capacity, pages, hitsEach = 512, 16, pannierMaxHits + 1
	forEachPolicy(t, func(t *testing.T, name string) {
		for _, fixed := range []int{0, pages} {
			t.Run(fmt.Sprint(fixed, " fixed"), func(t *testing.T) {
				m := newModel(t, name, capacity, pages)
				m.fixed = fixed
				for first := 0; first < 4*capacity; first += pages {
					for range hitsEach {
						m.readAll(first, first+pages)
					}
					for _, key := range m.keys() {
						m.access(Request{Key: key})
					}
				}
				m.resize(capacity / 4)
				assert.Greater(t, m.writes, capacity, "the load must overflow the cache")
				assert.Zero(t, m.forced, "victims that had to be forced")
				checkAccount(t, m)
			})
		}
	})
}

func TestRIPQCopiesAHitBlockOnlyAtEviction(t *testing.T) {
	m := newModel(t, "ripq", 1024, 16)
	m.readAll(0, 512)
	for range 10 {
		m.read(7)
	}
	assert.Zero(t, m.copies)
	m.readAll(512, 1800)
	assert.Equal(t, 1, m.copies)
	assert.True(t, m.has(block(7)))
	assert.Equal(t, 1.0/512, m.cached(0, 512))
}

func TestPannierKeepsAHotContainerInPlace(t *testing.T) {
	m := newModel(t, "pannier:quota=10", 1024, 16)
	for first := 16; first < 10_000; first += 100 {
		m.readAll(0, 16)
		m.readAll(first, first+100)
	}
	assert.Equal(t, 1.0, m.cached(0, 16))
	assert.Zero(t, m.copies)
}

func TestPannierBreaksUpAContainerWithOneHotBlock(t *testing.T) {
	m := newModel(t, "pannier:quota=10", 1024, 16)
	m.readAll(0, 100)
	for first := 100; first < 3000; first += 100 {
		assert.True(t, m.read(0))
		m.readAll(first, first+100)
	}
	assert.Zero(t, m.cached(1, 16))
	assert.Equal(t, 1, m.copies)
}

func TestPannierKeepsItsQuota(t *testing.T) {
	const accesses = 200_000
	m := newModel(t, "pannier:quota=0.1", 1024, 16)
	m.readAll(0, accesses)
	assert.InDelta(t, accesses/10+1024, m.writes, 50)
}

// checkBuckets requires that no container was lost track of.
func checkBuckets(t require.TestingT, m *model, p *wlfc) {
	listed := p.order.keys + p.writing.len()
	require.Equal(t, len(m.written)-len(m.free), listed)
	require.LessOrEqual(t, listed-p.order.len(wlfcErasing), p.limit)
	for _, s := range p.idle {
		require.Equal(t, -1, m.open[s])
	}
	for c, keys := range m.written {
		for _, key := range keys {
			if p.rangeOf(key, false) != p.rangeOf(keys[0], false) {
				require.Failf(t, "two ranges in one bucket", "container %d: %v", c, keys)
			}
		}
	}
	require.Zero(t, m.copies)
}

func TestWLFCEvictsTheFullestWriteBucketUnlessHalvingMakesOneCold(t *testing.T) {
	const pages = 32
	size := bucketBlocks(pages)
	for text, want := range map[string]int{"wlfc:halve=1000": 1, "wlfc:halve=0.2": 0} {
		m := newModel(t, text, 3*pages, pages)
		for bucket, writes := range []int{1, 20, 5, 1} {
			for n := range writes {
				m.write(bucket*size + n)
			}
		}
		victim, ok := m.placer.Victim()
		require.True(t, ok, text)
		assert.Equal(t, m.resident[block(want*size)].Container, victim, text)
	}
}

func TestWLFCKeepsReadsAndWritesApartAndLetsLongWritesPass(t *testing.T) {
	m := newModel(t, "wlfc", 1024, 32)
	m.read(0)
	m.write(1)
	m.access(Request{Key: block(2), Write: true, Run: 32})
	assert.NotEqual(t, m.resident[block(0)].Container, m.resident[block(1)].Container)
	assert.False(t, m.has(block(2)))
}
