package policy

// ripq is the Restricted Insertion Priority Queue (Tang et al., FAST 2015) with
// overwrites, running segmented LRU: RIPQ+ in Cheng et al., ATC 2016.
//
// The cache is one queue of containers, cut into sections of equal size. Blocks
// can be inserted only at the head of a section, which has an open container for
// that. A hit moves no data: it notes the block in the virtual container that is
// open one segment higher. Both kinds of container drift to the tail, and the
// last real one is the victim. Those of its blocks that have a virtual place are
// copied to the section where that place is by then.
type ripq struct {
	// order has a queue for each section, the lowest first, of the sealed units by number.
	order queues
	// units holds the real containers, and after them the virtual ones.
	units    []ripqUnit
	spare    []unitNo // virtual units that are not in use
	sections []ripqSection
	segments int

	containers, pages, capacity int
	// latest is the section of the block that was last admitted or hit.
	latest int
}

type unitNo uint32

type ripqUnit struct {
	section int
	// blocks counts those whose place in the queue is this unit.
	blocks int
	// virtual gives a real unit's pages their virtual place, or 0.
	virtual []unitNo
	expired bool
}

type ripqSection struct {
	blocks int
	open   unitNo // the virtual unit that takes hits, or 0
}

var ripqOptions = []Option{
	{Key: "points", Default: 8, Min: 1, Max: 32, Whole: true}, // insertion points, and so sections
	{Key: "segments", Default: 2, Min: 1, Max: 8, Whole: true},
}

// ripqStreamCount leaves a small device at least four containers for each open one.
func ripqStreamCount(containers int, s settings) int { return min(max(containers/5, 1), int(s[0])) }

func newRIPQ(env Env, s settings) Policy {
	sections := ripqStreamCount(env.Containers, s)
	return &ripq{
		order: newQueues(sections), units: make([]ripqUnit, env.Containers), sections: make([]ripqSection, sections),
		segments: min(int(s[1]), sections), containers: env.Containers, pages: env.Pages, capacity: env.Capacity,
	}
}

func (u unitNo) key() Key { return Key{Block: BlockNo(u)} }

// head is the highest section of a segment.
func (p *ripq) head(segment int) int {
	return (min(segment, p.segments-1)+1)*len(p.sections)/p.segments - 1
}

// unitOf is the block's place in the queue.
func (p *ripq) unitOf(at Place) unitNo {
	if virtual := p.units[at.Container].virtual; virtual != nil && virtual[at.Page] != 0 {
		return virtual[at.Page]
	}
	return unitNo(at.Container)
}

func (p *ripq) Hit(req Request) {
	segment, section := 0, p.units[p.unitOf(req.At)].section
	for p.head(segment) < section {
		segment++
	}
	p.leave(req.At)
	target := p.head(segment + 1)
	u := p.openVirtual(target)
	p.latest = target
	device := &p.units[req.At.Container]
	if device.virtual == nil {
		device.virtual = make([]unitNo, p.pages)
	}
	device.virtual[req.At.Page] = u
	p.count(u, 1)
	if p.units[u].blocks >= p.pages {
		p.closeVirtual(target)
		p.balance()
	}
}

func (p *ripq) openVirtual(section int) unitNo {
	s := &p.sections[section]
	if s.open != 0 {
		return s.open
	}
	if last := len(p.spare) - 1; last >= 0 {
		s.open, p.spare = p.spare[last], p.spare[:last]
	} else {
		s.open = unitNo(len(p.units))
		p.units = append(p.units, ripqUnit{})
	}
	p.units[s.open] = ripqUnit{section: section}
	return s.open
}

func (p *ripq) closeVirtual(section int) {
	if s := &p.sections[section]; s.open != 0 {
		p.order.add(s.open.key(), queueID(section))
		s.open = 0
	}
}

func (p *ripq) count(u unitNo, blocks int) {
	p.units[u].blocks += blocks
	p.sections[p.units[u].section].blocks += blocks
}

// leave takes a block out of the queue.
func (p *ripq) leave(at Place) {
	u := p.unitOf(at)
	p.count(u, -1)
	if u == unitNo(at.Container) {
		return
	}
	p.units[at.Container].virtual[at.Page] = 0
	if p.units[u].blocks == 0 {
		if s := &p.sections[p.units[u].section]; s.open == u {
			s.open = 0
		}
		p.order.forget(u.key())
		p.spare = append(p.spare, u)
	}
}

// balance lets each section that is too large pass its oldest units down.
func (p *ripq) balance() {
	for s := len(p.sections) - 1; s > 0; s-- {
		for p.sections[s].blocks > p.capacity/len(p.sections) && p.order.len(queueID(s)) > 0 {
			r := p.order.oldest(queueID(s))
			p.order.move(r, queueID(s-1))
			u := &p.units[p.order.at(r).key.Block]
			u.section--
			p.sections[s].blocks -= u.blocks
			p.sections[s-1].blocks += u.blocks
		}
	}
}

func (p *ripq) Miss(req Request) bool {
	p.Insert(req.Key)
	return true
}

func (p *ripq) Insert(Key) { p.latest = p.head(0) }

func (p *ripq) Remove(_ Key, at Place) { p.leave(at) }

func (p *ripq) Resize(capacity int) {
	p.capacity = capacity
	p.balance()
}

func (p *ripq) Route(Request) Stream { return Stream(p.latest) }

// Placed gives an open container the section of its first block. Sealed corrects it.
func (p *ripq) Placed(_ Key, at, from Place, moved bool) {
	section := p.head(0)
	if moved {
		section = p.units[p.unitOf(from)].section
		p.leave(from)
	}
	u := unitNo(at.Container)
	if p.units[u].blocks == 0 && p.order.find(u.key()) == 0 {
		p.units[u].section = section
	}
	p.count(u, 1)
}

func (p *ripq) Sealed(c Container, s Stream) {
	s = min(s, Stream(len(p.sections)-1)) // a container found at mount may stem from another policy
	u, blocks := unitNo(c), p.units[c].blocks
	p.count(u, -blocks)
	p.units[u].section = int(s)
	p.count(u, blocks)
	p.order.add(u.key(), queueID(s))
	p.closeVirtual(int(s))
	p.balance()
}

func (p *ripq) Victim() (Container, bool) {
	for s := range queueID(len(p.sections)) {
		for r := p.order.oldest(s); r != 0; r = p.order.oldest(s) {
			u := p.order.at(r).key.Block
			if int(u) < p.containers {
				return Container(u), true
			}
			// A virtual unit falls off the tail, and its blocks are no longer owed a copy.
			p.order.remove(r)
			p.units[u].expired = true
		}
	}
	return 0, false
}

func (p *ripq) Survives(_ Key, at Place) (Stream, bool) {
	if u := p.unitOf(at); u != unitNo(at.Container) && !p.units[u].expired {
		return Stream(p.units[u].section), true
	}
	p.leave(at)
	return 0, false
}

func (p *ripq) Erased(c Container) { p.order.forget(unitNo(c).key()) }
