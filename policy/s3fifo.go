package policy

// s3fifo is S3-FIFO (Yang et al., SOSP 2023). A miss enters a small FIFO queue.
// It moves on to the main queue if it is hit there often enough, or if it
// returns while a ghost queue remembers it. The main queue gives a block
// one more round for each hit, up to three.
type s3fifo struct {
	blocks     queues // entry.count holds the hits
	capacity   int
	smallShare float64
	promoteAt  uint16
	host       Host
}

const (
	s3Small queueID = iota
	s3Main
	s3Ghost

	s3MaxHits = 3
)

var s3fifoOptions = []Option{
	{Key: "small", Default: 0.1, Min: 0.01, Max: 0.9},                 // the small queue's share of the capacity
	{Key: "promote", Default: 2, Min: 1, Max: s3MaxHits, Whole: true}, // hits that earn the main queue
}

func newS3FIFO(env Env, s settings) Policy {
	return &s3fifo{blocks: newQueues(3), capacity: env.Capacity, smallShare: s[0], promoteAt: uint16(s[1]), host: env.Host}
}

func (p *s3fifo) Hit(req Request) {
	if r := p.blocks.find(req.Key); r != 0 {
		e := p.blocks.at(r)
		e.count = min(e.count+1, s3MaxHits)
	}
}

func (p *s3fifo) Miss(req Request) bool {
	p.Insert(req.Key)
	return true
}

func (p *s3fifo) Insert(key Key) {
	to := s3Small
	if r := p.blocks.find(key); r != 0 {
		if p.blocks.at(r).queue != s3Ghost {
			return
		}
		p.blocks.remove(r)
		to = s3Main
	}
	p.shrink(p.capacity - 1)
	p.blocks.add(key, to)
}

func (p *s3fifo) Remove(key Key, _ Place) { p.blocks.forget(key) }

func (p *s3fifo) Resize(capacity int) {
	capacity = max(capacity, 1)
	p.capacity = capacity
	p.shrink(capacity)
}

func (p *s3fifo) shrink(limit int) {
	mainLimit := p.capacity - int(p.smallShare*float64(p.capacity))
	for p.blocks.len(s3Small)+p.blocks.len(s3Main) > limit {
		if p.blocks.len(s3Main) > mainLimit || p.blocks.len(s3Small) == 0 {
			p.advanceMain()
		} else {
			p.advanceSmall()
		}
	}
	p.blocks.trim(s3Ghost, mainLimit)
}

func (p *s3fifo) advanceSmall() {
	r := p.blocks.oldest(s3Small)
	e := p.blocks.at(r)
	if e.count >= p.promoteAt {
		e.count = 0
		p.blocks.move(r, s3Main)
		return
	}
	p.blocks.move(r, s3Ghost)
	p.host.Evict(e.key)
}

func (p *s3fifo) advanceMain() {
	r := p.blocks.oldest(s3Main)
	if e := p.blocks.at(r); e.count > 0 {
		e.count--
		p.blocks.move(r, s3Main)
		return
	}
	p.host.Evict(p.blocks.remove(r))
}
