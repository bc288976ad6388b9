package policy

// pannier is Pannier (Li, Shilane, Douglis and Wallace, Middleware 2015).
//
// Sealed containers sit in a segmented LRU of two queues; a hit on any block
// promotes its container. One hot block could so keep a cold container for ever,
// and therefore each also has a survival time. That is renewed whenever a share
// of its blocks has been hit, and shortened by every block that dies. The victim
// is the container whose time has run out, or else the least recently used.
// Its blocks that were hit are copied forward with their counts halved.
//
// Each access earns credit, and each write spends it. As credit runs low, a miss
// needs more and more earlier misses to be admitted.
type pannier struct {
	containers []pannierContainer
	order      queues // of sealed containers
	survival   ranking
	history    history
	streams    int

	pages, capacity int
	now             float64 // in misses
	lifetime        float64 // in capacities
	quota, credit   float64
	overwriting     bool // the last access was a hit
}

type pannierContainer struct {
	hits []uint8
	// fresh holds the pages that were hit since the survival time was last set.
	fresh        []bool
	freshCount   int
	blocks, dead int
	renewed      float64
}

const (
	pannierCold queueID = iota
	pannierHot

	// A survival time is renewed once one block in so many has been hit.
	pannierRenewal = 4
	pannierMaxHits = 15
)

var pannierOptions = []Option{
	{Key: "survival", Default: 2, Min: 0.1, Max: 100}, // in capacities of misses
	{Key: "quota", Default: 0.5, Min: 0.001, Max: 10}, // flash writes per access
}

func pannierStreamCount(containers int, _ settings) int { return min(max(containers/5, 1), 2) }

func newPannier(env Env, s settings) Policy {
	return &pannier{
		containers: make([]pannierContainer, env.Containers),
		order:      newQueues(2),
		survival:   newRanking(env.Containers),
		history:    newHistory(env.Capacity),
		streams:    pannierStreamCount(env.Containers, s),
		pages:      env.Pages, capacity: env.Capacity,
		lifetime: s[0], quota: s[1], credit: pannierMaxCredit * float64(env.Capacity),
	}
}

// pannierMaxCredit, in capacities, lets an empty cache fill before the first step of the throttle.
const pannierMaxCredit = 2

func (p *pannier) earn() { p.credit = min(p.credit+p.quota, pannierMaxCredit*float64(p.capacity)) }

func (p *pannier) Hit(req Request) {
	p.earn()
	p.overwriting = true
	c, page := req.At.Container, req.At.Page
	k := &p.containers[c]
	k.hits[page] = min(k.hits[page]+1, pannierMaxHits)
	r := p.order.find(c.key())
	if r == 0 || req.Write {
		return
	}
	p.order.move(r, pannierHot)
	p.balance()
	if !k.fresh[page] {
		k.fresh[page] = true
		if k.freshCount++; k.freshCount*pannierRenewal >= k.blocks {
			p.renew(c)
		}
	}
}

func (p *pannier) renew(c Container) {
	k := &p.containers[c]
	clear(k.fresh)
	k.freshCount, k.renewed = 0, p.now
	p.schedule(c)
}

func (p *pannier) schedule(c Container) {
	k := &p.containers[c]
	alive := float64(k.blocks-k.dead) / float64(max(k.blocks, 1))
	p.survival.set(c, k.renewed+alive*p.lifetime*float64(p.capacity))
}

// balance keeps the hot queue to half of the capacity.
func (p *pannier) balance() {
	for p.order.len(pannierHot) > max(p.capacity/p.pages/2, 1) {
		p.order.move(p.order.oldest(pannierHot), pannierCold)
	}
}

func (p *pannier) Miss(req Request) bool {
	p.earn()
	p.now++
	p.overwriting = false
	p.history.miss()
	use := p.history.take(req.Key).usage().after(req)
	// Credit above one capacity admits all, above a half a second miss, and above 0 a third.
	needed := [maxUses + 1]float64{1: 1, 2: 0.5}[use.uses()]
	if p.credit > needed*float64(p.capacity) {
		return true
	}
	p.history.put(req.Key, newMark(use, 0))
	return false
}

func (p *pannier) Insert(Key) { p.overwriting = false }

func (p *pannier) Remove(_ Key, at Place) {
	p.containers[at.Container].dead++
	if p.order.find(at.Container.key()) != 0 {
		p.schedule(at.Container)
	}
}

func (p *pannier) Resize(capacity int) {
	p.capacity = max(capacity, 1)
	p.balance()
}

func (p *pannier) Route(Request) Stream {
	p.spend()
	if p.overwriting {
		return p.hotStream()
	}
	return 0
}

func (p *pannier) spend() { p.credit = max(p.credit-1, -float64(p.capacity)) }

func (p *pannier) hotStream() Stream { return Stream(p.streams - 1) }

func (p *pannier) Placed(key Key, at, from Place, moved bool) {
	k := &p.containers[at.Container]
	if k.hits == nil {
		k.hits, k.fresh = make([]uint8, p.pages), make([]bool, p.pages)
	}
	k.blocks++
	k.hits[at.Page] = 0
	if moved {
		k.hits[at.Page] = p.containers[from.Container].hits[from.Page]
		p.Remove(key, from)
	}
}

func (p *pannier) Sealed(c Container, s Stream) {
	p.order.add(c.key(), min(queueID(s), pannierHot))
	p.balance()
	p.renew(c)
}

func (p *pannier) Victim() (Container, bool) {
	c, expires, ok := p.survival.least()
	if !ok || expires <= p.now {
		return c, ok
	}
	if p.order.len(pannierCold) == 0 {
		return p.order.oldestContainer(pannierHot), true
	}
	return p.order.oldestContainer(pannierCold), true
}

func (p *pannier) Survives(key Key, at Place) (Stream, bool) {
	hits := &p.containers[at.Container].hits[at.Page]
	if *hits == 0 {
		p.history.put(key, newMark(readOnce, 0))
		return 0, false
	}
	p.spend()
	if *hits /= 2; *hits == 0 {
		return 0, true
	}
	return p.hotStream(), true
}

func (p *pannier) Erased(c Container) {
	k := &p.containers[c]
	k.blocks, k.dead = 0, 0
	p.order.forget(c.key())
	p.survival.remove(c)
}
