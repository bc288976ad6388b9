package flashdev

import (
	"sync"
	"sync/atomic"
	"time"
)

// ChannelStats is one channel's load.
type ChannelStats struct {
	// Operations counts page reads, page programs and erasures.
	Operations uint64
	// Busy is the modelled time that they took, without their wait in the queue.
	Busy time.Duration
}

type operation uint8

const (
	opRead operation = iota
	opProgram
	opErase
	operationKinds
)

// cacheLine keeps apart what different processors write, also where they fetch lines of 64 bytes in pairs.
const cacheLine = 128

// channel serves its operations one at a time, in order of arrival.
type channel struct {
	counts [operationKinds]atomic.Uint64
	idleAt atomic.Int64
	_      [cacheLine - 8*(operationKinds+1)]byte
}

// occupy returns when work that arrives now completes.
func (ch *channel) occupy(now, work time.Duration) time.Duration {
	for {
		idleAt := ch.idleAt.Load()
		done := max(time.Duration(idleAt), now) + work
		if ch.idleAt.CompareAndSwap(idleAt, int64(done)) {
			return done
		}
	}
}

// placement is where dynamic striping has put one container.
type placement struct {
	mu sync.Mutex
	// stripes holds the channel plus one; 0 stands for a stripe not programmed yet.
	// It is nil until the container's first program.
	stripes []uint8
}

// array spreads operations over the channels. It is safe for concurrent use.
// Requests that overlap in time may reach two channels in different orders.
type array struct {
	geo      Geometry
	stripe   int64 // pages
	latency  [operationKinds]time.Duration
	channels []channel
	// placed is nil unless striping is dynamic.
	placed []placement
	// tallies is set if nothing depends on when an operation completes. No queue is kept
	// then, every completion time is 0, and reads are counted here and not in channels.
	tallies *tallies
}

// newArray is told whether anybody looks at the completion times.
func newArray(model Model, geo Geometry, timed bool) array {
	a := array{
		geo: geo, stripe: int64(model.stripe), channels: make([]channel, model.channels),
		latency: [...]time.Duration{opRead: model.read, opProgram: model.program, opErase: model.erase},
	}
	if model.striping == stripeContainer {
		a.stripe = int64(geo.Pages)
	}
	if model.striping == stripeDynamic {
		a.placed = make([]placement, geo.Containers)
	} else if !timed {
		a.tallies = newTallies(model.channels)
	}
	return a
}

func (a *array) queues() bool { return a.tallies == nil }

// enqueue returns when the last of n operations completes.
func (a *array) enqueue(ch *channel, op operation, now time.Duration, n int64) time.Duration {
	ch.counts[op].Add(uint64(n))
	if !a.queues() {
		return 0
	}
	return ch.occupy(now, time.Duration(n)*a.latency[op])
}

func (a *array) read(now time.Duration, c Container, page, pages int) time.Duration {
	if a.placed != nil {
		return a.dynamic(opRead, now, c, page, pages)
	}
	channels := a.channels
	if a.tallies != nil {
		channels = a.tallies.local()
	}
	return a.static(channels, opRead, now, a.geo.index(c, page), int64(pages))
}

func (a *array) program(now time.Duration, c Container, page, pages int) time.Duration {
	if a.placed != nil {
		return a.dynamic(opProgram, now, c, page, pages)
	}
	return a.static(a.channels, opProgram, now, a.geo.index(c, page), int64(pages))
}

func (a *array) programLabel(now time.Duration, label int) time.Duration {
	return a.enqueue(&a.channels[label%len(a.channels)], opProgram, now, 1)
}

// erase occupies each channel that holds a part of the container, once.
func (a *array) erase(now time.Duration, c Container) {
	if a.placed != nil && a.erasePlaced(now, &a.placed[c]) {
		return
	}
	n := int64(len(a.channels))
	first, last := a.geo.index(c, 0)/a.stripe, a.geo.index(c, a.geo.Pages-1)/a.stripe
	for s := first; s <= min(last, first+n-1); s++ {
		a.enqueue(&a.channels[s%n], opErase, now, 1)
	}
}

// erasePlaced reports false if the container was never programmed.
func (a *array) erasePlaced(now time.Duration, p *placement) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	var erased [maxChannels + 1]bool
	for _, place := range p.stripes {
		if place != 0 && !erased[place] {
			erased[place] = true
			a.enqueue(&a.channels[place-1], opErase, now, 1)
		}
	}
	clear(p.stripes)
	return p.stripes != nil
}

// static queues a run of pages in one step for each channel that it touches.
func (a *array) static(channels []channel, op operation, now time.Duration, start, pages int64) (done time.Duration) {
	n := int64(len(channels))
	first := start / a.stripe
	if pages == 1 {
		return a.enqueue(&channels[first%n], op, now, 1)
	}
	last := (start + pages - 1) / a.stripe
	rounds, extra := (last-first+1)/n, (last-first+1)%n
	at, lastAt := first%n, last%n
	for i := range min(last-first+1, n) {
		share := rounds * a.stripe
		if i < extra {
			share += a.stripe
		}
		// The run may cover its first and last stripes only in part.
		if i == 0 {
			share -= start - first*a.stripe
		}
		if at == lastAt {
			share -= (last+1)*a.stripe - (start + pages)
		}
		done = max(done, a.enqueue(&channels[at], op, now, share))
		if at++; at == n {
			at = 0
		}
	}
	return done
}

// dynamic queues a run of pages stripe by stripe, and places the stripes that have no channel yet.
// A container that was programmed only before this device was made is read as if striping were static.
func (a *array) dynamic(op operation, now time.Duration, c Container, page, pages int) (done time.Duration) {
	p := &a.placed[c]
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stripes == nil {
		if op == opRead {
			return a.static(a.channels, op, now, a.geo.index(c, page), int64(pages))
		}
		p.stripes = make([]uint8, (int64(a.geo.Pages)+a.stripe-1)/a.stripe)
	}
	for at, end := int64(page), int64(page+pages); at < end; {
		s := at / a.stripe
		share := min(end, (s+1)*a.stripe) - at
		place := &p.stripes[s]
		if *place == 0 {
			*place = uint8(a.firstIdle() + 1)
		}
		done = max(done, a.enqueue(&a.channels[*place-1], op, now, share))
		at += share
	}
	return done
}

func (a *array) firstIdle() int {
	best, soonest := 0, a.channels[0].idleAt.Load()
	for i := range a.channels {
		if idleAt := a.channels[i].idleAt.Load(); idleAt < soonest {
			best, soonest = i, idleAt
		}
	}
	return best
}

// load returns each channel's load, and the operations of each kind on all of them.
func (a *array) load() (loads []ChannelStats, totals [operationKinds]uint64) {
	loads = make([]ChannelStats, len(a.channels))
	add := func(channels []channel) {
		for i := range channels {
			for op := range operationKinds {
				n := channels[i].counts[op].Load()
				totals[op] += n
				loads[i].Operations += n
				loads[i].Busy += time.Duration(n) * a.latency[op]
			}
		}
	}
	add(a.channels)
	if a.tallies != nil {
		for _, tally := range a.tallies.all {
			add(tally)
		}
	}
	return loads, totals
}

// maxDeviation is formula 1 of the SAC paper.
func maxDeviation(channels []ChannelStats) float64 {
	least, most, sum := channels[0].Operations, uint64(0), uint64(0)
	for _, ch := range channels {
		least, most, sum = min(least, ch.Operations), max(most, ch.Operations), sum+ch.Operations
	}
	if sum == 0 {
		return 0
	}
	return float64(most-least) * float64(len(channels)) / float64(sum)
}
