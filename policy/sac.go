package policy

import "math/bits"

// sac is the SSD-Aware Cache (Chen, Xiao and Liu, SYSTOR 2012, section 4). A miss
// that overtook N earlier requests came from an idle channel, is cheap to
// fetch again, and gets priority log2(N). Every miss enters a protection queue
// of a third of the capacity, and from there the replacement queue of its
// priority. Victims come from the highest priority. All queues are CLOCKs: a
// block that was hit returns to the protection queue instead.
//
// Queue 0 goes stale if the others supply every victim. When it has given up no
// block for a capacity's worth of evictions, the protection queue grows, which
// squeezes the replacement queues, until queue 0 has been gone through once.
type sac struct {
	blocks     queues // queue n < sacProtected is replacement queue n; entry.count is priority and sacReused
	priorities int    // 1 makes this dualq
	capacity   int
	host       Host

	sinceQueue0 int // evictions since queue 0 gave up a block
	stale       int // blocks of queue 0 still to be gone through
}

const (
	sacPriorities         = 32
	sacProtected  queueID = sacPriorities
	sacReused             = 1 << 15
)

func newSAC(env Env) *sac {
	return &sac{blocks: newQueues(sacPriorities + 1), priorities: sacPriorities, capacity: env.Capacity, host: env.Host}
}

func (p *sac) Hit(req Request) {
	if r := p.blocks.find(req.Key); r != 0 {
		p.blocks.at(r).count |= sacReused
	}
}

func (p *sac) Miss(req Request) bool {
	if p.blocks.find(req.Key) == 0 {
		p.shrink(p.capacity - 1)
		priority := min(max(bits.Len32(req.Overtaken), 1), p.priorities) - 1
		p.blocks.at(p.blocks.add(req.Key, sacProtected)).count = uint16(priority)
		p.demote()
	}
	return true
}

func (p *sac) Insert(key Key) { p.Miss(Request{Key: key}) }

func (p *sac) Remove(key Key, _ Place) { p.blocks.forget(key) }

func (p *sac) Resize(capacity int) {
	capacity = max(capacity, 1)
	p.capacity = capacity
	p.shrink(capacity)
}

// demote brings the protection queue back to its share.
func (p *sac) demote() {
	for p.stale == 0 && p.blocks.len(sacProtected) > p.capacity/3 {
		r := p.blocks.oldest(sacProtected)
		if !p.recycle(r) {
			p.blocks.move(r, queueID(p.blocks.at(r).count))
		}
	}
}

// recycle returns a block to the protection queue if it was hit.
func (p *sac) recycle(r ref) bool {
	e := p.blocks.at(r)
	if e.count&sacReused == 0 {
		return false
	}
	e.count &^= sacReused
	p.blocks.move(r, sacProtected)
	return true
}

func (p *sac) shrink(limit int) {
	for p.blocks.keys > limit {
		p.stale = min(p.stale, p.blocks.len(0))
		p.demote()
		from := queueID(p.priorities - 1)
		for from > 0 && p.blocks.len(from) == 0 {
			from--
		}
		switch {
		case from == 0:
			p.sinceQueue0, p.stale = 0, max(p.stale-1, 0)
		case p.sinceQueue0 > p.capacity && p.stale == 0:
			p.sinceQueue0, p.stale = 0, p.blocks.len(0)
		}
		if r := p.blocks.oldest(from); !p.recycle(r) {
			p.sinceQueue0++
			p.host.Evict(p.blocks.remove(r))
		}
	}
}
