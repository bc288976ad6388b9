package policy

// returns watches how often blocks come back, cached or not, and answers two
// questions for auto: whether to admit on the first access, and how far to
// trust a block that was used only once or twice.
type returns struct {
	// balance is what admitting each kind of first access would have earned of
	// late. Each costs a write. A prompt return pays two back, and one that has
	// taken up space for longer pays one and a half. That counts only while
	// third accesses are rare: if not, admitting on the second loses little.
	balance          [usages]int
	maxDebt, maxGain int

	// reached and left count the blocks that got to so many uses, and those that were used again.
	reached, left [maxUses + 1]float64
	// trust is 1 where at least half come back, and in proportion below that.
	trust [maxUses + 1]float64
}

const (
	writeCost, promptGain, lateGain = 2, 4, 3
	// lateTicks is more than a capacity, since a return that is not cached is a miss and so takes time itself.
	lateTicks = ticksPerCapacity * 3 / 2
	rarely    = 0.25
	// minTrust keeps blocks in order of age when none come back.
	minTrust = 1.0 / 16
)

func newReturns(capacity int) returns {
	r := returns{
		// The debt keeps a short lucky streak from opening the filter.
		maxDebt: writeCost * (capacity/8 + 1),
		// The gain is the most that a scan can spend.
		maxGain: writeCost * (capacity/2 + 1),
		trust:   [...]float64{0, 1, 1, 1},
	}
	for u := range r.balance {
		r.balance[u] = -r.maxDebt
	}
	return r
}

// observe records an access that took a block from one mark to a usage.
func (r *returns) observe(before mark, now usage) {
	was := before.usage()
	r.left[was.uses()]++
	r.reached[now.uses()]++
	switch {
	case was == unused:
		r.balance[now] = max(r.balance[now]-writeCost, -r.maxDebt)
	case was.uses() == 1 && before.age() == 0:
		r.balance[was] = min(r.balance[was]+promptGain, r.maxGain)
	case was.uses() == 1 && before.age() <= lateTicks && r.trust[2] < rarely:
		r.balance[was] = min(r.balance[was]+lateGain, r.maxGain)
	}
}

// pays reports whether first accesses of this kind are worth admitting.
func (r *returns) pays(first usage) bool { return r.balance[first] > 0 }

// tick renews the trust, from about a capacity's worth of misses.
func (r *returns) tick() {
	for n := 1; n < maxUses; n++ {
		r.trust[n] = min(max((2*r.left[n]+1)/(r.reached[n]+1), minTrust), 1)
		r.left[n] -= r.left[n] / ticksPerCapacity
		r.reached[n] -= r.reached[n] / ticksPerCapacity
	}
}
