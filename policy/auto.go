package policy

import "math"

// auto is the default policy. It gives every block, cached or lately missed, a
// heat: its uses (at most three) over the time since the last, which estimates
// its rate of hits. Time is counted in misses and scaled to the capacity.
//
// The victim is the container with the least heat, and its heat per page is the
// price of space. One rule then governs all writes that can be declined: a miss
// is admitted, and a victim's block is copied forward, only if it is worth twice
// the price. So a loop larger than the cache leaves it as it is, and a hot
// container stays in place without being copied.
//
// A first access has no history to judge. It is admitted into space that was
// never filled or that a deletion freed, and otherwise only while that pays
// (see returns). A scan thus displaces nothing.
//
// The state is one byte for each page, and the history.
type auto struct {
	containers []autoContainer
	pages      int
	streams    int
	history    history
	returns    returns
	hand       hand // over the containers
	host       Host

	capacity, resident int
	// vacant is the room that no eviction made.
	vacant int

	// coldest is the best victim found so far, and price its heat per page.
	coldest Container
	price   float64
	draws   uint64

	// The block admitted last, whose mark waits for its place.
	admitted     Key
	admittedMark mark
}

type autoContainer struct {
	marks []mark // 0 for a page without a resident block
	// heat sums heats by uses, since each has its own trust.
	heat   [maxUses + 1]int32
	sealed bool
}

const (
	// autoMargin is how many times the price a block must be worth to be written.
	autoMargin = 2
	// autoCandidates is how many containers are compared to find a victim.
	autoCandidates = 128
)

// Blocks that will die at different times are kept apart.
const (
	autoFleeting Stream = iota // written, or used once
	autoProven                 // missed before
	autoSurvivor
	autoStreams
)

// foundMark is for a block found at mount, whose history is lost: it yields to
// one that shows reuse, and to no other.
var foundMark = newMark(usedOften, 3*ticksPerCapacity)

// heats holds the heat of every mark. Half a capacity is added to each age, or
// an access just now would look infinitely hot.
var heats = func() (table [256]int32) {
	for u := range usages {
		for age := range maxAge + 1 {
			table[newMark(u, age)] = int32(u.uses() << 14 / (age + ticksPerCapacity/2))
		}
	}
	return table
}()

func autoStreamCount(containers int, _ settings) int {
	return min(max(containers/8, 1), int(autoStreams))
}

func newAuto(env Env) *auto {
	return &auto{
		containers: make([]autoContainer, env.Containers),
		pages:      env.Pages,
		streams:    autoStreamCount(env.Containers, settings{}),
		history:    newHistory(env.Capacity),
		returns:    newReturns(env.Capacity),
		hand:       newHand(env.Containers, env.Capacity),
		host:       env.Host,
		capacity:   env.Capacity,
		vacant:     env.Capacity,
	}
}

func (p *auto) Hit(req Request) {
	before := p.markAt(req.At)
	if before == 0 {
		return
	}
	now := before.usage().after(req)
	p.returns.observe(before, now)
	p.setMark(req.At, newMark(now, 0))
}

func (p *auto) Miss(req Request) bool {
	p.history.miss()
	p.hand.miss(p.age)
	before := p.history.take(req.Key)
	now := before.usage().after(req)
	p.returns.observe(before, now)
	if !p.admits(req, now, before.age()) {
		p.history.put(req.Key, newMark(now, 0))
		return false
	}
	p.admit(req.Key, newMark(now, 0))
	return true
}

// admits judges a miss that came so many ticks after the access before it.
func (p *auto) admits(req Request, now usage, interval int) bool {
	if p.vacant > 0 {
		return true
	}
	if now.uses() == 1 {
		return p.returns.pays(now)
	}
	bar := autoMargin * p.price
	if req.Write || req.Run >= streamRun {
		// What is written tends to be written again, and a disk streams cheaply.
		bar *= autoMargin
	}
	return p.worth(newMark(now, interval)) > bar
}

func (p *auto) Insert(key Key) {
	// At mount there is nothing to forget, and looking would take half of the loading time.
	if p.history.used {
		p.history.take(key)
	}
	p.admit(key, foundMark)
}

func (p *auto) admit(key Key, m mark) {
	p.admitted, p.admittedMark = key, m
	p.resident++
	p.vacant = max(p.vacant-1, 0)
}

func (p *auto) Remove(_ Key, at Place) {
	if p.markAt(at) != 0 {
		p.setMark(at, 0)
		p.resident--
		p.vacate(1)
	}
}

func (p *auto) Resize(capacity int) {
	growth := max(capacity, 1) - p.capacity
	p.capacity += growth
	p.vacate(growth)
}

func (p *auto) vacate(blocks int) { p.vacant = max(min(p.vacant+blocks, p.capacity-p.resident), 0) }

func (p *auto) Route(req Request) Stream {
	if req.Key == p.admitted && p.admittedMark == foundMark {
		// Only a warmed block is both inserted and routed, and the user wants it.
		p.admittedMark = newMark(usedOften, 0)
	}
	if req.Write || p.admittedMark.usage().uses() == 1 {
		return autoFleeting
	}
	return p.stream(autoProven)
}

func (p *auto) stream(s Stream) Stream { return min(s, Stream(p.streams-1)) }

func (p *auto) Placed(key Key, at, from Place, moved bool) {
	m := foundMark
	if moved {
		m = p.markAt(from)
		p.setMark(from, 0)
	} else if key == p.admitted && p.admittedMark != 0 {
		m, p.admittedMark = p.admittedMark, 0
	}
	p.setMark(at, m)
}

func (p *auto) Sealed(c Container, _ Stream) { p.containers[c].sealed = true }

// roomy reports that reclaim is after dead pages only, so nothing need be evicted.
func (p *auto) roomy() bool { return p.resident < p.capacity-p.capacity/4 }

func (p *auto) Victim() (Container, bool) {
	p.findColdest()
	return p.coldest, p.containers[p.coldest].sealed && !p.roomy()
}

func (p *auto) Survives(key Key, at Place) (Stream, bool) {
	m := p.markAt(at)
	if p.roomy() || m.usage().uses() > 1 && p.worth(m) > autoMargin*p.price {
		return p.stream(autoSurvivor), true
	}
	p.setMark(at, 0)
	p.resident--
	p.history.put(key, m)
	return 0, false
}

func (p *auto) Erased(c Container) {
	k := &p.containers[c]
	clear(k.marks)
	*k = autoContainer{marks: k.marks}
	p.findColdest()
}

func (p *auto) worth(m mark) float64 { return p.returns.trust[m.usage().uses()] * float64(heats[m]) }

func (p *auto) markAt(at Place) mark {
	if marks := p.containers[at.Container].marks; marks != nil {
		return marks[at.Page]
	}
	return 0
}

func (p *auto) setMark(at Place, m mark) {
	k := &p.containers[at.Container]
	if k.marks == nil {
		k.marks = make([]mark, p.pages)
	}
	k.set(int(at.Page), m)
}

func (k *autoContainer) set(page int, m mark) {
	old := k.marks[page]
	k.heat[old.usage().uses()] -= heats[old]
	k.heat[m.usage().uses()] += heats[m]
	k.marks[page] = m
}

// age adds a tick to a container's blocks.
func (p *auto) age(container int) {
	k := &p.containers[container]
	for page, m := range k.marks {
		if m != 0 && m.age() < maxAge {
			k.set(page, m+1)
		}
	}
	if container == 0 {
		p.returns.tick()
	}
	// Comparing candidates costs about as much as ageing so many pages.
	if container%(autoCandidates/p.pages+1) == 0 {
		p.findColdest()
	}
}

// findColdest compares the coldest so far with all containers, or with a sample
// if they are many. What counts is the loss for each page that comes free.
func (p *auto) findColdest() {
	// A copy costs something even while there is space to be had for nothing.
	copyCost := max(autoMargin*p.price, float64(heats[newMark(usedOften, maxAge)]))
	least, trust := math.Inf(1), &p.returns.trust
	p.price = 0
	consider := func(c Container) {
		k := &p.containers[c]
		heat := trust[1]*float64(k.heat[1]) + trust[2]*float64(k.heat[2]) + float64(k.heat[maxUses])
		if !k.sealed || heat >= least*float64(p.pages) {
			return
		}
		fixed := p.host.Fixed(c)
		if loss := (heat + float64(fixed)*copyCost) / float64(max(p.pages-fixed, 1)); loss < least {
			p.coldest, least, p.price = c, loss, heat/float64(p.pages)
		}
	}
	consider(p.coldest)
	n := len(p.containers)
	for i := range min(n, autoCandidates) {
		if n > autoCandidates {
			p.draws++
			i = int(hash(0, BlockNo(p.draws)) >> 32 * uint64(n) >> 32)
		}
		consider(Container(i))
	}
}
