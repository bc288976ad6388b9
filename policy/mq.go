package policy

import "math/bits"

// mq is Multi-Queue (Zhou, Philbin and Li, USENIX 2001), made for a cache below
// another cache. It admits every miss. A block used n times sits in LRU queue
// log2(n), and sinks one queue for each lifetime that it goes unused. Victims come
// from the lowest queue, and a ghost queue remembers their counts.
//
// The lifetime follows the most common reuse time beyond the capacity.
type mq struct {
	blocks     queues   // entry.count holds the uses
	times      []mqTime // by ref
	levels     queueID  // the ghost queue has this number
	ghostRatio float64
	capacity   int
	host       Host

	now, lifetime uint64     // in accesses
	reuses        [65]uint64 // by the bit length of the reuse time
	nextTuning    uint64
}

type mqTime struct{ used, expires uint64 }

const mqMaxUses = 1<<16 - 1

var mqOptions = []Option{
	{Key: "queues", Default: 8, Min: 1, Max: 16, Whole: true},
	{Key: "ghost", Default: 4, Min: 0, Max: 16}, // the ghost queue's length, in capacities
}

func newMQ(env Env, s settings) Policy {
	levels := queueID(s[0])
	return &mq{
		blocks: newQueues(int(levels) + 1), levels: levels, ghostRatio: s[1],
		capacity: env.Capacity, lifetime: uint64(env.Capacity), host: env.Host,
	}
}

func (p *mq) Hit(req Request) {
	if r := p.blocks.find(req.Key); r != 0 && p.blocks.at(r).queue != p.levels {
		p.reuse(r)
	}
}

func (p *mq) Miss(req Request) bool {
	p.Insert(req.Key)
	return true
}

func (p *mq) Insert(key Key) {
	r := p.blocks.find(key)
	if r != 0 && p.blocks.at(r).queue != p.levels {
		return
	}
	p.shrink(p.capacity - 1)
	if r != 0 {
		p.reuse(r)
	} else {
		r = p.blocks.add(key, 0)
		for len(p.times) <= int(r) {
			p.times = append(p.times, mqTime{})
		}
		p.use(r)
	}
	p.trimGhosts()
}

func (p *mq) reuse(r ref) {
	p.reuses[bits.Len64(p.now-p.times[r].used)]++
	p.use(r)
}

func (p *mq) use(r ref) {
	e := p.blocks.at(r)
	if e.count < mqMaxUses {
		e.count++
	}
	p.blocks.move(r, min(queueID(bits.Len16(e.count)), p.levels)-1)
	p.times[r] = mqTime{used: p.now, expires: p.now + p.lifetime}
	p.now++
	for level := queueID(1); level < p.levels; level++ {
		if r := p.blocks.oldest(level); r != 0 && p.times[r].expires < p.now {
			p.blocks.move(r, level-1)
			p.times[r].expires = p.now + p.lifetime
		}
	}
	if p.now >= p.nextTuning {
		p.tune()
	}
}

func (p *mq) tune() {
	p.nextTuning = p.now + uint64(p.capacity)
	var most uint64
	for n := bits.Len(uint(p.capacity)); n < len(p.reuses)-1; n++ {
		if p.reuses[n] > most {
			most, p.lifetime = p.reuses[n], 1<<n
		}
		p.reuses[n] -= p.reuses[n] / 8
	}
}

func (p *mq) Remove(key Key, _ Place) { p.blocks.forget(key) }

func (p *mq) Resize(capacity int) {
	capacity = max(capacity, 1)
	p.capacity = capacity
	p.shrink(capacity)
	p.trimGhosts()
}

func (p *mq) trimGhosts() { p.blocks.trim(p.levels, int(p.ghostRatio*float64(p.capacity))) }

func (p *mq) shrink(limit int) {
	for level := queueID(0); p.blocks.keys-p.blocks.len(p.levels) > limit; {
		r := p.blocks.oldest(level)
		if r == 0 {
			level++
			continue
		}
		p.blocks.move(r, p.levels)
		p.host.Evict(p.blocks.at(r).key)
	}
}
