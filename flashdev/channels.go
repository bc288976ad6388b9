package flashdev

import "time"

// ChannelStats is one channel's load.
type ChannelStats struct {
	// Operations counts page reads, page programs and erasures.
	Operations uint64
	// Busy is the modelled time that they took, without their wait in the queue.
	Busy time.Duration
}

// channel serves its operations one at a time, in order of arrival.
type channel struct {
	ChannelStats
	idleAt time.Duration
}

// enqueue returns when the last of n operations completes.
func (ch *channel) enqueue(now time.Duration, n int64, each time.Duration) time.Duration {
	work := time.Duration(n) * each
	ch.Operations += uint64(n)
	ch.Busy += work
	ch.idleAt = max(ch.idleAt, now) + work
	return ch.idleAt
}

// array spreads operations over the channels. The caller serialises its calls.
type array struct {
	model    Model
	geo      Geometry
	stripe   int64 // pages
	channels []channel
	// placed is nil unless striping is dynamic. It holds, by container and
	// stripe, the channel plus one; 0 stands for a stripe not programmed yet.
	placed [][]uint8
}

func newArray(model Model, geo Geometry) array {
	a := array{model: model, geo: geo, stripe: int64(model.stripe), channels: make([]channel, model.channels)}
	if model.striping == stripeContainer {
		a.stripe = int64(geo.Pages)
	}
	if model.striping == stripeDynamic {
		a.placed = make([][]uint8, geo.Containers)
	}
	return a
}

func (a *array) read(now time.Duration, c Container, page, pages int) time.Duration {
	if a.placed != nil && a.placed[c] != nil {
		return a.dynamic(now, c, page, pages, a.model.read)
	}
	return a.static(now, a.geo.index(c, page), int64(pages), a.model.read)
}

func (a *array) program(now time.Duration, c Container, page, pages int) time.Duration {
	if a.placed == nil {
		return a.static(now, a.geo.index(c, page), int64(pages), a.model.program)
	}
	if a.placed[c] == nil {
		a.placed[c] = make([]uint8, (int64(a.geo.Pages)+a.stripe-1)/a.stripe)
	}
	return a.dynamic(now, c, page, pages, a.model.program)
}

// erase occupies each channel that holds a part of the container, once.
func (a *array) erase(now time.Duration, c Container) {
	if a.placed != nil && a.placed[c] != nil {
		var erased [maxChannels + 1]bool
		for _, place := range a.placed[c] {
			if place != 0 && !erased[place] {
				erased[place] = true
				a.channels[place-1].enqueue(now, 1, a.model.erase)
			}
		}
		clear(a.placed[c])
		return
	}
	n := int64(len(a.channels))
	first, last := a.geo.index(c, 0)/a.stripe, a.geo.index(c, a.geo.Pages-1)/a.stripe
	for s := first; s <= min(last, first+n-1); s++ {
		a.channels[s%n].enqueue(now, 1, a.model.erase)
	}
}

// static queues a run of pages in one step for each channel that it touches.
func (a *array) static(now time.Duration, start, pages int64, each time.Duration) (done time.Duration) {
	n := int64(len(a.channels))
	first := start / a.stripe
	if pages == 1 {
		return a.channels[first%n].enqueue(now, 1, each)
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
		done = max(done, a.channels[at].enqueue(now, share, each))
		if at++; at == n {
			at = 0
		}
	}
	return done
}

// dynamic queues a run of pages stripe by stripe, and places the stripes that have no channel yet.
func (a *array) dynamic(now time.Duration, c Container, page, pages int, each time.Duration) (done time.Duration) {
	for at, end := int64(page), int64(page+pages); at < end; {
		s := at / a.stripe
		share := min(end, (s+1)*a.stripe) - at
		place := &a.placed[c][s]
		if *place == 0 {
			*place = uint8(a.firstIdle() + 1)
		}
		done = max(done, a.channels[*place-1].enqueue(now, share, each))
		at += share
	}
	return done
}

func (a *array) firstIdle() int {
	best := 0
	for i := range a.channels {
		if a.channels[i].idleAt < a.channels[best].idleAt {
			best = i
		}
	}
	return best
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
