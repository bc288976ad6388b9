package policy

import (
	"math"
	"slices"
)

// wlfc is Write Less in the Flash-based Cache (Dong, Wang and Zhang, section IV).
// Each container is a bucket, tied to one range of one file. A range may have a
// read bucket, which holds a copy of it, and a write bucket, which logs its writes.
//
// Read buckets are evicted in LRU order. A write bucket is evicted when it is
// full, or when it has the lowest priority: the room it had left at its last
// access, halved periodically. An evicted bucket waits in the erase queue, and
// nothing is ever copied out of it. Writes longer than a bucket pass by.
//
// A read bucket takes the blocks of its range as they are missed. With fill=1
// the first miss fetches the whole range, as in the paper.
type wlfc struct {
	buckets []bucket // by container
	ranges  map[bucketRange]Container
	order   queues // of containers: the read buckets, and the erase queue
	writing ranking
	filling queues   // the read buckets that are still open
	idle    []Stream // streams without a bucket; stream 0 never has one

	// routed is the bucket that the next block was sent to.
	routed bucket

	pages, rangeBlocks int
	limit, maxFilling  int // in buckets
	writeShare         float64
	halveEvery, writes int
	host               Host
}

// bucketRange names a range by its first block.
type bucketRange struct {
	start Key
	write bool
}

type bucket struct {
	bucketRange
	stream                         Stream // 0 if the bucket was not opened by this policy
	room                           int    // pages
	used, closing, sealed, evicted bool
}

const (
	wlfcReading queueID = iota
	wlfcErasing

	// wlfcMaxOpen limits the open buckets of each kind, so that every one has a stream.
	wlfcMaxOpen = 32000
	// wlfcFetching is the open read buckets that suffice when each is filled at once.
	wlfcFetching = 4
	// wlfcExtraStreams are those of the engine, and of a new bucket and its victim.
	wlfcExtraStreams = 3
)

var wlfcOptions = []Option{
	{Key: "write", Default: 0.5, Min: 0, Max: 1},    // the share of buckets that reads cannot take from writes
	{Key: "halve", Default: 4, Min: 0.1, Max: 1000}, // writes per bucket between halvings
	{Key: "fill", Default: 0, Min: 0, Max: 1, Whole: true},
}

func wlfcStreamCount(containers int, _ settings) int {
	return min(containers, 2*wlfcMaxOpen) + wlfcExtraStreams
}

func wlfcFills(s settings) bool { return s[2] == 1 }

// bucketBlocks leaves a bucket room for its headers and summary.
func bucketBlocks(pages int) int { return max(pages-max(pages/16, 4), 1) }

func newWLFC(env Env, s settings) Policy {
	streams := wlfcStreamCount(env.Containers, s)
	p := &wlfc{
		buckets: make([]bucket, env.Containers), ranges: map[bucketRange]Container{},
		order: newQueues(2), filling: newQueues(1), writing: newRanking(env.Containers),
		pages: env.Pages, rangeBlocks: bucketBlocks(env.Pages),
		maxFilling: wlfcMaxOpen, writeShare: s[0],
		halveEvery: max(int(s[1]*float64(env.Containers)), 1), host: env.Host,
	}
	if wlfcFills(s) {
		p.maxFilling = wlfcFetching
	}
	for s := streams - 1; s > 0; s-- {
		p.idle = append(p.idle, Stream(s))
	}
	p.Resize(env.Capacity)
	return p
}

func (p *wlfc) rangeOf(key Key, write bool) bucketRange {
	key.Block -= key.Block % BlockNo(p.rangeBlocks)
	return bucketRange{key, write}
}

func (p *wlfc) Hit(req Request) {
	c := req.At.Container
	if r := p.order.find(c.key()); r != 0 && !req.Write && !p.buckets[c].evicted {
		p.order.move(r, wlfcReading)
	} else if b := &p.buckets[c]; b.write && !b.evicted {
		p.rank(c)
	}
}

// rank sets a write bucket's priority. On a log scale, halving all others is adding one to this.
func (p *wlfc) rank(c Container) {
	p.writing.set(c, math.Log2(float64(p.buckets[c].room+1))+float64(p.writes/p.halveEvery))
}

func (p *wlfc) Miss(req Request) bool { return !req.Write || req.Run < uint64(p.rangeBlocks) }

func (*wlfc) Insert(Key)        {}
func (*wlfc) Remove(Key, Place) {}

func (p *wlfc) Resize(capacity int) {
	p.limit = max((capacity+p.pages-1)/p.pages, 1)
	p.shrink(p.limit)
}

func (p *wlfc) Route(req Request) Stream {
	p.routed = bucket{bucketRange: p.rangeOf(req.Key, req.Write)}
	if c, ok := p.ranges[p.routed.bucketRange]; ok && !p.buckets[c].sealed && !p.buckets[c].closing {
		p.routed.stream = p.buckets[c].stream
	} else if len(p.idle) > 0 {
		p.routed.stream = p.idle[len(p.idle)-1]
	}
	return p.routed.stream
}

// Placed opens the buckets, since a stream whose container is full starts another unasked.
func (p *wlfc) Placed(key Key, at, _ Place, _ bool) {
	c, routed := at.Container, p.routed
	p.routed = bucket{}
	b := &p.buckets[c]
	switch {
	case b.used:
	case routed.stream != 0:
		p.open(c, routed)
	default:
		b.bucketRange, b.used = p.rangeOf(key, false), true
	}
	if b.write && !b.evicted {
		p.writes++
		b.room = min(b.room, p.pages-1-int(at.Page))
		p.rank(c)
	}
}

func (p *wlfc) open(c Container, b bucket) {
	for i, s := range slices.Backward(p.idle) {
		if s == b.stream {
			p.idle = slices.Delete(p.idle, i, i+1)
			break
		}
	}
	b.used, b.room = true, p.pages
	p.buckets[c] = b
	if old, ok := p.ranges[b.bucketRange]; ok {
		p.evict(old)
	}
	p.shrink(p.limit - 1)
	p.ranges[b.bucketRange] = c
	if b.write {
		return
	}
	p.order.add(c.key(), wlfcReading)
	if p.filling.add(c.key(), 0); p.filling.keys > p.maxFilling {
		p.close(p.filling.oldestContainer(0))
	}
}

// close asks for an open bucket to be sealed.
func (p *wlfc) close(c Container) {
	p.filling.forget(c.key())
	if b := &p.buckets[c]; !b.sealed && !b.closing {
		b.closing = true
		p.host.Seal(b.stream)
	}
}

// shrink evicts buckets until at most limit are left.
func (p *wlfc) shrink(limit int) {
	for {
		reading, writing := p.order.len(wlfcReading), p.writing.len()
		tooMany := writing >= wlfcMaxOpen
		switch {
		case reading+writing <= max(limit, 0) && !tooMany:
			return
		case tooMany || reading == 0 || float64(writing) > p.writeShare*float64(p.limit):
			c, _, _ := p.writing.least()
			p.evict(c)
		default:
			p.evict(p.order.oldestContainer(wlfcReading))
		}
	}
}

// evict sends a bucket to the erase queue, which it joins once it is sealed.
func (p *wlfc) evict(c Container) {
	p.unlist(c)
	p.close(c)
	if p.buckets[c].evicted = true; p.buckets[c].sealed {
		p.order.add(c.key(), wlfcErasing)
	}
}

func (p *wlfc) unlist(c Container) {
	r := p.buckets[c].bucketRange
	if owner, ok := p.ranges[r]; ok && owner == c {
		delete(p.ranges, r)
	}
	p.order.forget(c.key())
	p.writing.remove(c)
}

func (p *wlfc) Sealed(c Container, _ Stream) {
	b := &p.buckets[c]
	b.sealed = true
	p.close(c)
	if b.stream != 0 {
		p.idle = append(p.idle, b.stream)
	}
	switch {
	case b.write || b.evicted || !b.used:
		b.used = true
		p.evict(c)
	case b.stream == 0:
		// Found at mount, oldest first: so the latest epoch ends up owning the range.
		p.shrink(p.limit - 1)
		p.ranges[b.bucketRange] = c
		p.order.add(c.key(), wlfcReading)
	}
}

func (p *wlfc) Victim() (Container, bool) {
	if p.order.len(wlfcErasing) == 0 {
		p.shrink(p.order.len(wlfcReading) + p.writing.len() - 1)
	}
	return p.order.oldestContainer(wlfcErasing), p.order.len(wlfcErasing) > 0
}

func (*wlfc) Survives(Key, Place) (Stream, bool) { return 0, false }

func (p *wlfc) Erased(c Container) {
	p.unlist(c)
	p.buckets[c] = bucket{}
}
