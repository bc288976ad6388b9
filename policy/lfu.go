package policy

// lfu admits every miss and evicts the block with the fewest hits since it
// was admitted, the least recently used among equals. Counts stop at lfuMaxHits.
type lfu struct {
	blocks   queues  // queue n holds the blocks with n hits
	lowest   queueID // every queue below it is empty
	capacity int
	host     Host
}

const lfuMaxHits = 1023

func newLFU(env Env) *lfu {
	return &lfu{blocks: newQueues(lfuMaxHits + 1), capacity: env.Capacity, host: env.Host}
}

func (p *lfu) Hit(req Request) {
	if r := p.blocks.find(req.Key); r != 0 {
		p.blocks.move(r, min(p.blocks.at(r).queue+1, lfuMaxHits))
	}
}

func (p *lfu) Miss(req Request) bool {
	p.Insert(req.Key)
	return true
}

func (p *lfu) Insert(key Key) {
	if p.blocks.find(key) == 0 {
		p.shrink(p.capacity - 1)
		p.blocks.add(key, 0)
		p.lowest = 0
	}
}

func (p *lfu) Remove(key Key, _ Place) { p.blocks.forget(key) }

func (p *lfu) Resize(capacity int) {
	capacity = max(capacity, 1)
	p.capacity = capacity
	p.shrink(capacity)
}

func (p *lfu) shrink(limit int) {
	for p.blocks.keys > limit {
		for p.blocks.len(p.lowest) == 0 {
			p.lowest++
		}
		p.host.Evict(p.blocks.remove(p.blocks.oldest(p.lowest)))
	}
}
