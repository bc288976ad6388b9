package policy

// lru admits every miss and evicts the block that has gone unused the longest.
type lru struct {
	blocks   queues
	capacity int
	host     Host
}

func newLRU(env Env) *lru {
	return &lru{blocks: newQueues(1), capacity: env.Capacity, host: env.Host}
}

func (p *lru) Hit(req Request) {
	if r := p.blocks.find(req.Key); r != 0 {
		p.blocks.move(r, 0)
	}
}

func (p *lru) Miss(req Request) bool {
	p.Insert(req.Key)
	return true
}

func (p *lru) Insert(key Key) {
	if p.blocks.find(key) == 0 {
		p.blocks.add(key, 0)
		p.shrink()
	}
}

func (p *lru) Remove(key Key, _ Place) { p.blocks.forget(key) }

func (p *lru) Resize(capacity int) {
	capacity = max(capacity, 1)
	p.capacity = capacity
	p.shrink()
}

func (p *lru) shrink() {
	for p.blocks.len(0) > p.capacity {
		p.host.Evict(p.blocks.remove(p.blocks.oldest(0)))
	}
}
