package policy

// hand paces a sweep, so that it visits each of its stops once a tick and no miss pays for more than a few.
type hand struct {
	stops, at      int
	period, credit int // a tick's misses, and stops times the misses not yet spent
}

func newHand(stops, capacity int) hand {
	return hand{stops: stops, period: max(capacity/ticksPerCapacity, 1)}
}

// miss calls visit for the stops that fall due with one more miss.
func (h *hand) miss(visit func(stop int)) {
	for h.credit += h.stops; h.credit >= h.period; h.credit -= h.period {
		visit(h.at)
		if h.at++; h.at == h.stops {
			h.at = 0
		}
	}
}
