package policy

// arc is the Adaptive Replacement Cache (Megiddo and Modha, FAST 2003). It
// admits every miss and splits the cache between blocks used once and blocks
// used again. A miss on a block lately evicted from either part enlarges that part.
type arc struct {
	blocks   queues
	capacity int
	target   float64 // p, the size wanted for arcOnce
	host     Host
}

const (
	arcOnce       queueID = iota // T1
	arcAgain                     // T2
	arcOnceGhost                 // B1
	arcAgainGhost                // B2
)

func newARC(env Env) *arc {
	return &arc{blocks: newQueues(4), capacity: env.Capacity, host: env.Host}
}

func (p *arc) Hit(req Request) {
	if r := p.blocks.find(req.Key); r != 0 && p.blocks.at(r).queue <= arcAgain {
		p.blocks.move(r, arcAgain)
	}
}

func (p *arc) Miss(req Request) bool {
	p.Insert(req.Key)
	return true
}

func (p *arc) Insert(key Key) {
	r := p.blocks.find(key)
	if r == 0 {
		p.admitNew(key)
		return
	}
	once, again := float64(p.blocks.len(arcOnceGhost)), float64(p.blocks.len(arcAgainGhost))
	switch p.blocks.at(r).queue {
	case arcOnceGhost:
		p.target = min(p.target+max(again/once, 1), float64(p.capacity))
		p.shrink(p.capacity-1, false)
	case arcAgainGhost:
		p.target = max(p.target-max(once/again, 1), 0)
		p.shrink(p.capacity-1, true)
	default:
		return
	}
	p.blocks.move(r, arcAgain)
}

func (p *arc) admitNew(key Key) {
	if p.blocks.len(arcOnce) >= p.capacity {
		p.host.Evict(p.blocks.remove(p.blocks.oldest(arcOnce)))
	}
	p.trimGhosts(1)
	p.shrink(p.capacity-1, false)
	p.blocks.add(key, arcOnce)
}

// trimGhosts keeps T1 and B1 within the capacity and all four lists within twice that, less room.
func (p *arc) trimGhosts(room int) {
	p.blocks.trim(arcOnceGhost, p.capacity-room-p.blocks.len(arcOnce))
	others := p.blocks.keys - p.blocks.len(arcAgainGhost)
	p.blocks.trim(arcAgainGhost, 2*p.capacity-room-others)
}

// shrink is the paper's REPLACE, repeated until at most limit blocks are resident.
func (p *arc) shrink(limit int, tieEvictsOnce bool) {
	for p.blocks.len(arcOnce)+p.blocks.len(arcAgain) > limit {
		from, to := arcAgain, arcAgainGhost
		once := float64(p.blocks.len(arcOnce))
		overTarget := once > p.target || tieEvictsOnce && once == p.target
		if once > 0 && overTarget || p.blocks.len(arcAgain) == 0 {
			from, to = arcOnce, arcOnceGhost
		}
		r := p.blocks.oldest(from)
		p.blocks.move(r, to)
		p.host.Evict(p.blocks.at(r).key)
	}
}

func (p *arc) Remove(key Key, _ Place) { p.blocks.forget(key) }

func (p *arc) Resize(capacity int) {
	capacity = max(capacity, 1)
	p.capacity = capacity
	p.target = min(p.target, float64(capacity))
	p.shrink(capacity, false)
	p.trimGhosts(0)
}
