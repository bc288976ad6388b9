package policy

import (
	"fmt"
	"slices"

	"github.com/stretchr/testify/require"
)

// model is a cache without bytes that checks a policy's side of the contract.
type model struct {
	t        require.TestingT
	policy   Policy
	placer   ContainerPolicy // nil for a block policy
	capacity int
	pages    int
	resident map[Key]Place

	written [][]Key // by container
	sealed  []bool
	free    []Container
	open    []int // by stream, a container or -1
	sealing []Stream

	// fixed is what Fixed answers for every container.
	fixed int

	hits, writes, copies int
	// forced counts the victims that the model chose because the policy's freed nothing.
	forced int
}

// modelReserve is the free containers that the model keeps for survivors.
const modelReserve = 10

func newModel(t require.TestingT, text string, capacity, pages int) *model {
	spec, err := Parse(text)
	require.NoError(t, err)
	containers := capacity*107/100/pages + modelReserve + 2
	if !spec.Buckets() {
		containers += spec.Streams(containers)
	}
	m := &model{
		t: t, capacity: capacity, pages: pages, resident: map[Key]Place{},
		written: make([][]Key, containers), sealed: make([]bool, containers),
		open: slices.Repeat([]int{-1}, spec.Streams(containers)),
	}
	for c := range containers {
		m.free = append(m.free, Container(c))
	}
	m.start(spec)
	return m
}

func (m *model) start(spec Spec) {
	m.policy = spec.New(Env{Capacity: m.capacity, Containers: len(m.written), Pages: m.pages, Host: m})
	m.placer, _ = m.policy.(ContainerPolicy)
	require.Equal(m.t, spec.Containers(), m.placer != nil)
}

// check formats nothing unless it fails, which keeps long runs quick.
func (m *model) check(ok bool, what string) {
	if !ok {
		require.Fail(m.t, what)
	}
}

func (m *model) has(key Key) bool {
	_, ok := m.resident[key]
	return ok
}

func (m *model) Evict(key Key) {
	m.check(m.has(key), "evicted a block that is not resident")
	delete(m.resident, key)
}

func (m *model) Fixed(Container) int { return m.fixed }

func (m *model) Seal(s Stream) { m.sealing = append(m.sealing, s) }

func (m *model) sealRequested() {
	for len(m.sealing) > 0 {
		s := m.sealing[0]
		m.sealing = m.sealing[1:]
		m.seal(s)
	}
}

func (m *model) seal(s Stream) {
	if c := m.open[s]; c >= 0 {
		m.open[s], m.sealed[c] = -1, true
		m.placer.Sealed(Container(c), s)
	}
}

func block(n int) Key { return Key{File: 1, Block: BlockNo(n)} }

func (m *model) read(n int) bool  { return m.access(Request{Key: block(n)}) }
func (m *model) write(n int) bool { return m.access(Request{Key: block(n), Write: true}) }

// readAll reads the blocks from first up to end, and returns the share of hits.
func (m *model) readAll(first, end int) float64 {
	before := m.hits
	for n := first; n < end; n++ {
		m.read(n)
	}
	return float64(m.hits-before) / float64(end-first)
}

// cached is the share of the blocks from first up to end that is resident.
func (m *model) cached(first, end int) float64 {
	count := 0
	for n := first; n < end; n++ {
		if m.has(block(n)) {
			count++
		}
	}
	return float64(count) / float64(end-first)
}

func (m *model) access(req Request) (hit bool) {
	if req.Write || !m.has(req.Key) {
		m.reclaim()
	}
	if req.At, hit = m.resident[req.Key]; hit {
		m.hits++
		m.policy.Hit(req)
		if req.Write {
			m.store(req, true)
		}
	} else if m.policy.Miss(req) {
		m.store(req, false)
	}
	return hit
}

func (m *model) insert(key Key) {
	if m.reclaim(); !m.has(key) {
		m.policy.Insert(key)
		m.store(Request{Key: key}, false)
	}
}

func (m *model) remove(key Key) {
	if at, ok := m.resident[key]; ok {
		delete(m.resident, key)
		m.policy.Remove(key, at)
	}
}

func (m *model) resize(capacity int) {
	m.capacity = capacity
	m.policy.Resize(capacity)
	m.sealRequested()
	m.reclaim()
	m.check(len(m.resident) <= capacity, "over capacity after a resize")
}

// remount hands the resident blocks to a new instance of the policy.
func (m *model) remount(text string) {
	spec, err := Parse(text)
	require.NoError(m.t, err)
	m.start(spec)
	if m.placer == nil {
		for _, key := range m.keys() {
			m.policy.Insert(key)
		}
		return
	}
	for s := range m.open {
		m.open[s] = -1
	}
	for c := range Container(len(m.written)) {
		if m.sealed[c] = len(m.written[c]) > 0; m.sealed[c] {
			for _, key := range m.live(c) {
				m.placer.Insert(key)
				m.placer.Placed(key, m.resident[key], Place{}, false)
			}
			m.placer.Sealed(c, 0)
			m.sealRequested()
		}
	}
}

func (m *model) keys() []Key {
	var keys []Key
	for key := range m.resident {
		keys = append(keys, key)
	}
	slices.SortFunc(keys, func(a, b Key) int { return int(a.File-b.File)<<32 + int(a.Block-b.Block) })
	return keys
}

func (m *model) store(req Request, moved bool) {
	m.writes++
	if m.placer == nil {
		m.resident[req.Key] = Place{}
		m.check(len(m.resident) <= m.capacity, "over capacity")
		return
	}
	m.place(req.Key, m.placer.Route(req), req.At, moved)
}

func (m *model) place(key Key, s Stream, from Place, moved bool) {
	m.check(int(s) < len(m.open), "no such stream")
	m.sealRequested()
	if c := m.open[s]; c < 0 || len(m.written[c]) == m.pages {
		m.seal(s)
		m.check(len(m.free) > 0, "out of containers")
		m.open[s], m.free = int(m.free[0]), m.free[1:]
	}
	c := m.open[s]
	at := Place{Container(c), uint32(len(m.written[c]))}
	m.written[c], m.resident[key] = append(m.written[c], key), at
	m.placer.Placed(key, at, from, moved)
	m.sealRequested()
}

func (m *model) live(c Container) (keys []Key) {
	for page, key := range m.written[c] {
		if at, ok := m.resident[key]; ok && at == (Place{c, uint32(page)}) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (m *model) reclaim() {
	for round := 0; m.placer != nil && (len(m.resident) >= m.capacity || len(m.free) < modelReserve); round++ {
		c, ok := m.placer.Victim()
		m.sealRequested()
		if ok {
			m.check(m.sealed[c], fmt.Sprint("victim is not sealed: ", c))
		}
		// Like the engine, the model stops asking once victims keep freeing nothing.
		forced := round > 8*len(m.written)
		if forced {
			m.forced++
		}
		if !ok || forced {
			c = m.emptiest()
		}
		for _, key := range m.live(c) {
			if forced {
				m.remove(key)
			} else if s, survives := m.placer.Survives(key, m.resident[key]); survives {
				m.copies++
				m.place(key, s, m.resident[key], true)
			} else {
				delete(m.resident, key)
			}
		}
		m.written[c], m.sealed[c], m.free = nil, false, append(m.free, c)
		m.placer.Erased(c)
	}
}

func (m *model) emptiest() Container {
	if !slices.Contains(m.sealed, true) {
		for s := range m.open {
			m.seal(Stream(s))
		}
	}
	best, least := Container(0), m.pages+1
	for c := range Container(len(m.sealed)) {
		if live := len(m.live(c)); m.sealed[c] && live < least {
			best, least = c, live
		}
	}
	return best
}
