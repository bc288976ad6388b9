package offline

// plan says what the cache holds at every point of the trace.
type plan struct {
	*Future
	// hits marks the accesses that find their block resident.
	hits bitmap
	// due[p] is when the copy that is resident after access p is next hit,
	// overwritten or evicted. It is p itself if there is no such copy. No two
	// copies are due at once, since only a miss evicts, and only one block.
	due []position
}

func newPlan(f *Future) *plan {
	return &plan{Future: f, hits: newBitmap(len(f.next)), due: make([]position, len(f.next))}
}

func (p *plan) isReadHit(at position) bool { return at != never && p.hits.has(at) && p.reads.has(at) }

// inserts reports whether the access puts a new copy in the cache.
func (p *plan) inserts(at position) bool { return p.due[at] != at && !p.isReadHit(at) }

// nextHit returns the next read hit on the copy that is resident after an access.
func (p *plan) nextHit(at position) (position, bool) {
	due := p.due[at]
	return due, due != at && p.isReadHit(due)
}

// stay follows a copy from an access on. It counts the read hits, and returns the last.
func (p *plan) stay(at position) (hits int, last position) {
	for next, ok := p.nextHit(at); ok; next, ok = p.nextHit(at) {
		hits, at = hits+1, next
	}
	return hits, at
}

// rules are the variations on evicting the block that is wanted last.
type rules struct {
	// demand admits every miss, and counts a write as a reference. Without it a
	// block enters only if it will be read, and sooner than the one it displaces.
	demand bool
	// trim drops a block as soon as it will not be read again.
	trim bool
	// allowed, unless nil, marks the only accesses that may insert.
	allowed bitmap
}

// planner is the cache while a plan is made. A resident block is in exactly
// one of three sets, here in the order in which they give up victims.
type planner struct {
	*plan
	rules
	room   int
	idle   []position // never accessed again: the last access, oldest first
	doomed maxSet     // overwritten before it is read: that write
	wanted maxSet     // the next reference
}

// decide replaces the plan. While a block waits for its next access, that
// access's entry in due, which is not in use yet, points back to the last one.
func (p *plan) decide(capacity int, r rules) {
	clear(p.hits)
	c := planner{plan: p, rules: r, room: capacity, doomed: newMaxSet(len(p.next)), wanted: newMaxSet(len(p.next))}
	for now := range position(len(p.next)) {
		hit := c.take(c.wanted, now) || c.take(c.doomed, now)
		p.due[now] = now
		if hit && p.reads.has(now) {
			if c.isWanted(now) || !c.trim {
				c.keep(now)
			}
		} else if c.admits(now) {
			if c.room == 0 {
				c.evict(now)
			}
			c.keep(now)
		}
	}
}

// take serves a hit from a set, and leaves it to keep to put the block back.
func (c *planner) take(set maxSet, now position) bool {
	if !set.has(now) {
		return false
	}
	c.hits.set(now)
	c.release(set, now, now)
	return true
}

func (c *planner) release(set maxSet, next, now position) {
	set.remove(next)
	c.due[c.due[next]] = now
	c.room++
}

func (c *planner) isWanted(at position) bool {
	next := c.next[at]
	return next != never && (c.demand || c.reads.has(next))
}

func (c *planner) admits(now position) bool {
	if c.demand {
		return true
	}
	if !c.isWanted(now) || c.allowed != nil && !c.allowed.has(now) {
		return false
	}
	return c.room > 0 || len(c.idle) > 0 || !c.doomed.empty() || c.next[now] < c.wanted.max()
}

func (c *planner) keep(now position) {
	c.room--
	c.due[now] = never
	next := c.next[now]
	switch {
	case next == never:
		c.idle = append(c.idle, now)
		return
	case c.isWanted(now):
		c.wanted.add(next)
	default:
		c.doomed.add(next)
	}
	c.due[next] = now
}

func (c *planner) evict(now position) {
	switch {
	case len(c.idle) > 0:
		c.due[c.idle[0]] = now
		c.idle = c.idle[1:]
		c.room++
	case !c.doomed.empty():
		c.release(c.doomed, c.doomed.max(), now)
	default:
		c.release(c.wanted, c.wanted.max(), now)
	}
}

// threshold is the paper's R and L: an insertion is omitted if it earns fewer
// than hits read hits, and so are the first skip that earn exactly so many.
type threshold struct{ hits, skip int }

// worthwhile marks the accesses at which the plan's copies reach the threshold.
// Hits are marked too, so that a copy can come back if a new plan displaces it.
func (p *plan) worthwhile(t threshold) bitmap {
	allowed := newBitmap(len(p.next))
	for at := range position(len(p.next)) {
		if !p.inserts(at) {
			continue
		}
		hits, _ := p.stay(at)
		if hits == t.hits && t.skip > 0 {
			t.skip--
			continue
		}
		for access := at; hits >= t.hits; access, hits = p.due[access], hits-1 {
			allowed.set(access)
		}
	}
	return allowed
}

// earnings[n] counts the insertions that earn n read hits.
type earnings []int

func (p *plan) earnings() (e earnings, insertions int) {
	for at := range position(len(p.next)) {
		if p.inserts(at) {
			hits, _ := p.stay(at)
			e = append(e, make(earnings, max(0, hits+1-len(e)))...)
			e[hits]++
			insertions++
		}
	}
	return e, insertions
}

// omitting returns the threshold that omits so many of the least useful insertions.
func (e earnings) omitting(insertions int) threshold {
	hits := 1
	for ; hits < len(e) && insertions >= e[hits]; hits++ {
		insertions -= e[hits]
	}
	return threshold{hits, insertions}
}
