package policy

// larc is Lazy Adaptive Replacement (Huang et al., MSST 2013, Algorithm 1): an
// LRU cache that admits a block only on a second miss within a ghost list. The
// ghost list grows with misses and shrinks with hits, between a tenth and nine
// tenths of the capacity.
//
// The paper leaves two points open. Here a miss is admitted at once while the
// cache has room, and the ghost list is trimmed for as long as it is too long.
type larc struct {
	blocks     queues
	capacity   int
	ghostLimit float64 // Cr
	host       Host
}

const (
	larcCached queueID = iota // Q
	larcGhost                 // Qr

	larcMinGhost = 0.1
	larcMaxGhost = 0.9
)

func newLARC(env Env) *larc {
	return &larc{
		blocks:     newQueues(2),
		capacity:   env.Capacity,
		ghostLimit: larcMinGhost * float64(env.Capacity),
		host:       env.Host,
	}
}

func (p *larc) Hit(req Request) {
	r := p.blocks.find(req.Key)
	if r == 0 || p.blocks.at(r).queue != larcCached {
		return
	}
	p.blocks.move(r, larcCached)
	c := float64(p.capacity)
	p.ghostLimit = max(larcMinGhost*c, p.ghostLimit-c/(c-p.ghostLimit))
}

func (p *larc) Miss(req Request) bool {
	c := float64(p.capacity)
	p.ghostLimit = min(larcMaxGhost*c, p.ghostLimit+c/p.ghostLimit)
	r := p.blocks.find(req.Key)
	if r == 0 && p.blocks.len(larcCached) >= p.capacity {
		p.blocks.add(req.Key, larcGhost)
		p.blocks.trim(larcGhost, int(p.ghostLimit))
		return false
	}
	p.admit(req.Key, r)
	return true
}

func (p *larc) Insert(key Key) { p.admit(key, p.blocks.find(key)) }

func (p *larc) admit(key Key, r ref) {
	if r == 0 {
		p.blocks.add(key, larcCached)
	} else {
		p.blocks.move(r, larcCached)
	}
	p.shrink()
}

func (p *larc) Remove(key Key, _ Place) { p.blocks.forget(key) }

func (p *larc) Resize(capacity int) {
	capacity = max(capacity, 1)
	p.capacity = capacity
	c := float64(capacity)
	p.ghostLimit = min(max(p.ghostLimit, larcMinGhost*c), larcMaxGhost*c)
	p.blocks.trim(larcGhost, int(p.ghostLimit))
	p.shrink()
}

func (p *larc) shrink() {
	for p.blocks.len(larcCached) > p.capacity {
		p.host.Evict(p.blocks.remove(p.blocks.oldest(larcCached)))
	}
}
